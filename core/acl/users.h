/* A set of users, in the order of their names. Zeroed, it is empty. Any thread may read one while
 * nobody changes it. */
#pragma once

#include "core/acl/user.h"

struct acl_users {
    struct buffer list; /* of pointers */
};

static inline size_t acl_users_count(const struct acl_users *users) {
    return users->list.length / sizeof(struct acl_user *);
}

static inline struct acl_user *acl_users_at(const struct acl_users *users, size_t index) {
    return ((struct acl_user **)users->list.data)[index];
}

/* NULL if there is none. */
struct acl_user *acl_users_find(const struct acl_users *users, struct bytes name);

/* Takes the user. Returns the one that had its name, which is now the caller's, or NULL. */
struct acl_user *acl_users_put(struct acl_users *users, struct acl_user *user);

/* Returns the user, which is now the caller's, or NULL. */
struct acl_user *acl_users_remove(struct acl_users *users, struct bytes name);

void acl_users_free(struct acl_users *users);
