/* A user: its passwords and its selectors. Any thread may read one while nobody changes it. */
#pragma once

#include "core/acl/selector.h"
#include "core/base/words.h"

enum { ACL_DIGEST_SIZE = 32 };

struct acl_user {
    bool is_unlimited; /* it may send any request */
    bool is_enabled, needs_no_password, skips_sanitizing;
    char *name;
    struct buffer digests;   /* the SHA-256 of each password */
    struct buffer selectors; /* of struct acl_selector; the first is the user's own rules */
};

/* NULL, or why no user can have this name. */
const char *acl_user_check_name(struct bytes name);

/* It is off, and may do nothing. */
struct acl_user *acl_user_create(struct bytes name, const struct acl_grammar *grammar);
/* The user "default" as it is where nobody declares it. `password` may be empty. */
struct acl_user *acl_user_create_default(const char *password);
struct acl_user *acl_user_copy(const struct acl_user *user);
/* Accepts NULL. */
void acl_user_free(struct acl_user *user);

struct acl_fault {
    const char *cause;   /* NULL if a selector is not closed. It never quotes a rule. */
    size_t first, count; /* the words of the rule */
};

/* On failure some of the rules have been applied. */
bool acl_user_apply(struct acl_user *user, const struct acl_grammar *grammar,
                    const struct bytes *rules, size_t count, struct acl_fault *fault);

/* Makes it the only one, as `requirepass` does. The empty password stands for none. */
void acl_user_set_password(struct acl_user *user, const char *password);

/* Its time tells nothing of the passwords. `user` may be NULL, and then has none. */
bool acl_user_has_password(const struct acl_user *user, struct bytes guess);

/* Appends its line of an ACL file, "user NAME RULE ...", with no line break. */
void acl_user_describe(const struct acl_user *user, struct buffer *text);

/* The reply of ACL GETUSER. */
void acl_user_reply(const struct acl_user *user, struct reply *reply);

static inline struct acl_selector *acl_user_selectors(const struct acl_user *user) {
    return (struct acl_selector *)user->selectors.data;
}

static inline size_t acl_user_selector_count(const struct acl_user *user) {
    return user->selectors.length / sizeof(struct acl_selector);
}

/* If no selector permits the request, the verdict is that of the one that came nearest. */
struct acl_verdict acl_user_judge(const struct acl_user *user, const struct command *command,
                                  const struct bytes *argv, size_t argc);

/* Whether some selector permits the request and may also read every key. */
bool acl_user_reads_all_keys(const struct acl_user *user, const struct command *command,
                             const struct bytes *argv, size_t argc);

bool acl_user_has_channel(const struct acl_user *user, struct bytes channel, bool is_pattern);
