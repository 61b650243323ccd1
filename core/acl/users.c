#include "core/acl/users.h"

/* How many users come before that name. */
static size_t rank_of(const struct acl_users *users, struct bytes name) {
    size_t low = 0, high = acl_users_count(users);
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (bytes_compare(bytes_of(acl_users_at(users, middle)->name), name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct acl_user *acl_users_find(const struct acl_users *users, struct bytes name) {
    size_t rank = rank_of(users, name);
    if (rank == acl_users_count(users)) return NULL;
    struct acl_user *user = acl_users_at(users, rank);
    return bytes_equal(bytes_of(user->name), name) ? user : NULL;
}

struct acl_user *acl_users_remove(struct acl_users *users, struct bytes name) {
    struct acl_user *user = acl_users_find(users, name);
    if (!user) return NULL;
    size_t rank = rank_of(users, name);
    struct acl_user **place = (struct acl_user **)users->list.data + rank;
    users->list.length -= sizeof(struct acl_user *);
    memmove(place, place + 1, (acl_users_count(users) - rank) * sizeof(struct acl_user *));
    return user;
}

struct acl_user *acl_users_put(struct acl_users *users, struct acl_user *user) {
    struct acl_user *old = acl_users_remove(users, bytes_of(user->name));
    size_t rank = rank_of(users, bytes_of(user->name)), later = acl_users_count(users) - rank;
    buffer_push(&users->list, sizeof(struct acl_user *));
    struct acl_user **place = (struct acl_user **)users->list.data + rank;
    memmove(place + 1, place, later * sizeof(struct acl_user *));
    *place = user;
    return old;
}

void acl_users_free(struct acl_users *users) {
    for (size_t i = 0; i < acl_users_count(users); i++) acl_user_free(acl_users_at(users, i));
    buffer_free(&users->list);
}
