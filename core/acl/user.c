#include "core/acl/user.h"

#include <sha2.h>
#include <stdlib.h>

#include "core/base/memory.h"

#define FOR_EACH_SELECTOR(name, user)                             \
    for (struct acl_selector * (name) = acl_user_selectors(user); \
         (name) < acl_user_selectors(user) + acl_user_selector_count(user); (name)++)

static const char hex_digits[] = "0123456789abcdef";

const char *acl_user_check_name(struct bytes name) {
    if (!name.length) return "Usernames can't be empty";
    return acl_is_word(name) ? NULL : "Usernames can't contain spaces or null characters";
}

static struct acl_selector *push_selector(struct acl_user *user) {
    /* A buffer's own growth would give most users several times the room that they need. */
    struct buffer *list = &user->selectors;
    list->capacity = list->length += sizeof(struct acl_selector);
    list->data = memory_reallocate_uncounted(list->data, list->capacity);
    return &acl_user_selectors(user)[acl_user_selector_count(user) - 1];
}

static void keep_selectors(struct acl_user *user, size_t kept) {
    for (size_t i = kept; i < acl_user_selector_count(user); i++)
        acl_selector_free(&acl_user_selectors(user)[i]);
    user->selectors.length = kept * sizeof(struct acl_selector);
}

static struct acl_user *allocate(struct bytes name) {
    struct acl_user *user = memory_reallocate_uncounted(NULL, sizeof *user);
    *user = (struct acl_user){.name = memory_reallocate_uncounted(NULL, name.length + 1)};
    *(char *)mempcpy(user->name, name.data, name.length) = '\0';
    return user;
}

struct acl_user *acl_user_create(struct bytes name, const struct acl_grammar *grammar) {
    struct acl_user *user = allocate(name);
    acl_selector_init(push_selector(user), grammar);
    return user;
}

struct acl_user *acl_user_create_default(const char *password) {
    const struct bytes rules[] = {BYTES("on"), BYTES("~*"), BYTES("&*"), BYTES("+@all")};
    struct acl_grammar grammar = {0};
    struct acl_user *user = acl_user_create(BYTES("default"), &grammar);
    acl_user_apply(user, &grammar, rules, COUNT_OF(rules), &(struct acl_fault){0});
    acl_user_set_password(user, password);
    return user;
}

struct acl_user *acl_user_copy(const struct acl_user *user) {
    struct acl_user *copy = allocate(bytes_of(user->name));
    *copy = (struct acl_user){user->is_unlimited, user->is_enabled, user->needs_no_password,
                              user->skips_sanitizing, copy->name};
    buffer_append(&copy->digests, buffer_bytes(&user->digests));
    FOR_EACH_SELECTOR(selector, user) acl_selector_copy(push_selector(copy), selector);
    return copy;
}

void acl_user_free(struct acl_user *user) {
    if (!user) return;
    keep_selectors(user, 0);
    buffer_free(&user->selectors);
    buffer_free(&user->digests);
    free(user->name);
    free(user);
}

/* Passwords. */

static void take_digest(struct bytes password, uint8_t digest[ACL_DIGEST_SIZE]) {
    SHA2_CTX context;
    SHA256Init(&context);
    SHA256Update(&context, (const uint8_t *)password.data, password.length);
    SHA256Final(digest, &context);
}

static bool parse_digest(struct bytes text, uint8_t digest[ACL_DIGEST_SIZE]) {
    if (text.length != 2 * ACL_DIGEST_SIZE) return false;
    for (size_t i = 0; i < text.length; i++) {
        const char *digit = memchr(hex_digits, text.data[i], sizeof hex_digits - 1);
        if (!digit) return false;
        digest[i / 2] = (uint8_t)((i % 2 ? digest[i / 2] << 4 : 0) | (digit - hex_digits));
    }
    return true;
}

/* It looks at every byte of every digest. */
static char *find_digest(const struct acl_user *user, const uint8_t digest[ACL_DIGEST_SIZE]) {
    char *found = NULL;
    for (size_t offset = 0; offset < user->digests.length; offset += ACL_DIGEST_SIZE) {
        char *known = user->digests.data + offset;
        volatile uint8_t difference = 0;
        for (size_t i = 0; i < ACL_DIGEST_SIZE; i++) difference |= (uint8_t)known[i] ^ digest[i];
        if (!difference) found = known;
    }
    return found;
}

static const char *change_password(struct acl_user *user, char sign, struct bytes text) {
    uint8_t digest[ACL_DIGEST_SIZE];
    if (sign == '>' || sign == '<')
        take_digest(text, digest);
    else if (!parse_digest(text, digest))
        return "The password hash must be exactly 64 characters and contain only lowercase "
               "hexadecimal characters";
    char *known = find_digest(user, digest);
    if (sign == '>' || sign == '#') {
        if (!known) memcpy(buffer_push(&user->digests, sizeof digest), digest, sizeof digest);
        user->needs_no_password = false;
        return NULL;
    }
    if (!known) return "The password you are trying to remove from the user does not exist";
    user->digests.length -= sizeof digest;
    memmove(known, known + sizeof digest,
            user->digests.length - (size_t)(known - user->digests.data));
    return NULL;
}

void acl_user_set_password(struct acl_user *user, const char *password) {
    user->digests.length = 0;
    user->needs_no_password = true;
    if (*password) change_password(user, '>', bytes_of(password));
}

bool acl_user_has_password(const struct acl_user *user, struct bytes guess) {
    uint8_t digest[ACL_DIGEST_SIZE];
    take_digest(guess, digest);
    return user && (user->needs_no_password || find_digest(user, digest));
}

/* Rules. */

static const char *add_selector(struct acl_user *user, const struct acl_grammar *grammar,
                                const struct bytes *words, size_t count) {
    struct buffer joined = {0};
    for (size_t i = 0; i < count; i++) {
        buffer_append(&joined, words[i]);
        buffer_append(&joined, BYTES(" "));
    }
    struct bytes inside = {joined.data + 1, joined.length - strlen("() ")};
    struct acl_selector *selector = push_selector(user);
    acl_selector_init(selector, grammar);
    struct arena arena = {0};
    struct words rules;
    const char *cause = words_split(inside, &arena, &rules) ? NULL : ACL_SYNTAX_ERROR;
    for (size_t i = 0; !cause && i < rules.count; i++)
        cause = acl_selector_apply(selector, grammar, rules.list[i]);
    arena_free(&arena);
    buffer_free(&joined);
    return cause;
}

static const char *apply_rule(struct acl_user *user, const struct acl_grammar *grammar,
                              struct bytes rule) {
    if (!rule.length) return NULL;
    char sign = rule.data[0];
    if (sign == '>' || sign == '<' || sign == '#' || sign == '!')
        return change_password(user, sign, (struct bytes){rule.data + 1, rule.length - 1});
    if (bytes_is(rule, "on") || bytes_is(rule, "off")) {
        user->is_enabled = bytes_is(rule, "on");
    } else if (bytes_is(rule, "sanitize-payload") || bytes_is(rule, "skip-sanitize-payload")) {
        user->skips_sanitizing = bytes_is(rule, "skip-sanitize-payload");
    } else if (bytes_is(rule, "nopass") || bytes_is(rule, "resetpass")) {
        user->needs_no_password = bytes_is(rule, "nopass");
        user->digests.length = 0;
    } else if (bytes_is(rule, "clearselectors")) {
        keep_selectors(user, 1);
    } else if (bytes_is(rule, "reset")) {
        user->is_enabled = user->needs_no_password = user->skips_sanitizing = false;
        user->digests.length = 0;
        keep_selectors(user, 0);
        acl_selector_init(push_selector(user), grammar);
    } else {
        return acl_selector_apply(acl_user_selectors(user), grammar, rule);
    }
    return NULL;
}

static bool opens_selector(struct bytes word) {
    return bytes_starts_with(word, BYTES("("));
}

/* How many words the first rule has; 0 for a selector that is not closed. */
static size_t measure_rule(const struct bytes *words, size_t count) {
    if (!opens_selector(words[0])) return 1;
    for (size_t i = 0; i < count; i++)
        if (words[i].length && words[i].data[words[i].length - 1] == ')') return i + 1;
    return 0;
}

bool acl_user_apply(struct acl_user *user, const struct acl_grammar *grammar,
                    const struct bytes *rules, size_t count, struct acl_fault *fault) {
    for (size_t i = 0, length; i < count; i += length) {
        *fault = (struct acl_fault){NULL, i, 1};
        length = measure_rule(rules + i, count - i);
        if (!length) return false;
    }
    for (size_t i = 0, length; i < count; i += length) {
        length = measure_rule(rules + i, count - i);
        const char *cause = opens_selector(rules[i])
                                ? add_selector(user, grammar, rules + i, length)
                                : apply_rule(user, grammar, rules[i]);
        *fault = (struct acl_fault){cause, i, length};
        if (cause) return false;
    }
    user->is_unlimited = false;
    FOR_EACH_SELECTOR(selector, user)
    user->is_unlimited |=
        selector->has_all_commands && selector->has_all_keys && selector->has_all_channels;
    return true;
}

/* Descriptions. */

enum { MOST_FLAGS = 3 };

static size_t list_flags(const struct acl_user *user, const char *flags[MOST_FLAGS]) {
    size_t count = 0;
    flags[count++] = user->is_enabled ? "on" : "off";
    if (user->needs_no_password) flags[count++] = "nopass";
    flags[count++] = user->skips_sanitizing ? "skip-sanitize-payload" : "sanitize-payload";
    return count;
}

static void format_digest(char *text, const char *digest) {
    for (size_t i = 0; i < ACL_DIGEST_SIZE; i++) {
        *text++ = hex_digits[(uint8_t)digest[i] >> 4];
        *text++ = hex_digits[digest[i] & 15];
    }
}

static void describe_selector(const struct acl_selector *selector, bool is_nested,
                              struct buffer *text) {
    acl_selector_describe_keys(selector, is_nested, text);
    if (selector->has_all_keys || selector->keys.length) buffer_append(text, BYTES(" "));
    /* Whatever `acl-pubsub-default` is where this is read. */
    if (!selector->has_all_channels) buffer_append(text, BYTES("resetchannels"));
    if (selector->channels.length) buffer_append(text, BYTES(" "));
    acl_selector_describe_channels(selector, is_nested, text);
    buffer_append(text, BYTES(" "));
    acl_selector_describe_commands(selector, is_nested, text);
}

void acl_user_describe(const struct acl_user *user, struct buffer *text) {
    const char *flags[MOST_FLAGS];
    buffer_format(text, "user %s", user->name);
    for (size_t i = 0, count = list_flags(user, flags); i < count; i++)
        buffer_format(text, " %s", flags[i]);
    for (size_t offset = 0; offset < user->digests.length; offset += ACL_DIGEST_SIZE) {
        buffer_append(text, BYTES(" #"));
        format_digest(buffer_push(text, 2 * ACL_DIGEST_SIZE), user->digests.data + offset);
    }
    FOR_EACH_SELECTOR(selector, user) {
        bool is_nested = selector != acl_user_selectors(user);
        buffer_append(text, is_nested ? BYTES(" (") : BYTES(" "));
        describe_selector(selector, is_nested, text);
        if (is_nested) buffer_append(text, BYTES(")"));
    }
}

static void reply_selector(const struct acl_selector *selector, struct reply *reply) {
    static const struct {
        const char *name;
        void (*describe)(const struct acl_selector *selector, bool is_nested, struct buffer *text);
    } fields[] = {{"commands", acl_selector_describe_commands},
                  {"keys", acl_selector_describe_keys},
                  {"channels", acl_selector_describe_channels}};
    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        struct buffer text = {0};
        fields[i].describe(selector, false, &text);
        reply_bulk_text(reply, fields[i].name);
        reply_bulk(reply, buffer_bytes(&text));
        buffer_free(&text);
    }
}

void acl_user_reply(const struct acl_user *user, struct reply *reply) {
    const char *flags[MOST_FLAGS];
    size_t count = list_flags(user, flags);
    reply_map(reply, 6);
    reply_bulk_text(reply, "flags");
    reply_set(reply, count);
    for (size_t i = 0; i < count; i++) reply_bulk_text(reply, flags[i]);
    reply_bulk_text(reply, "passwords");
    reply_array(reply, user->digests.length / ACL_DIGEST_SIZE);
    for (size_t offset = 0; offset < user->digests.length; offset += ACL_DIGEST_SIZE)
        format_digest(reply_bulk_reserve(reply, 2 * ACL_DIGEST_SIZE), user->digests.data + offset);
    reply_selector(acl_user_selectors(user), reply);
    reply_bulk_text(reply, "selectors");
    reply_array(reply, acl_user_selector_count(user) - 1);
    for (size_t i = 1; i < acl_user_selector_count(user); i++) {
        reply_map(reply, 3);
        reply_selector(&acl_user_selectors(user)[i], reply);
    }
}

/* Judging. */

struct acl_verdict acl_user_judge(const struct acl_user *user, const struct command *command,
                                  const struct bytes *argv, size_t argc) {
    struct acl_verdict nearest = {ACL_DENIED_COMMAND};
    FOR_EACH_SELECTOR(selector, user) {
        struct acl_verdict verdict = acl_selector_judge(selector, command, argv, argc);
        if (verdict.reason == ACL_PERMITTED) return verdict;
        if (verdict.reason > nearest.reason ||
            (verdict.reason == nearest.reason && verdict.index > nearest.index))
            nearest = verdict;
    }
    return nearest;
}

bool acl_user_reads_all_keys(const struct acl_user *user, const struct command *command,
                             const struct bytes *argv, size_t argc) {
    FOR_EACH_SELECTOR(selector, user) {
        if (acl_selector_reads_all_keys(selector) &&
            acl_selector_judge(selector, command, argv, argc).reason == ACL_PERMITTED)
            return true;
    }
    return false;
}

bool acl_user_has_channel(const struct acl_user *user, struct bytes channel, bool is_pattern) {
    FOR_EACH_SELECTOR(selector, user) {
        if (acl_selector_has_channel(selector, channel, is_pattern)) return true;
    }
    return false;
}
