/* The newest denials, for ACL LOG, and the counts of all. Any thread may add one. */
#pragma once

#include <pthread.h>

#include "core/acl/acl.h"
#include "core/base/link.h"

struct access_log {
    pthread_mutex_t lock; /* for adding; a handler in SCOPE_SERVER needs none */
    struct link entries;  /* the oldest first */
    int64_t count, next_id;
    int64_t denials[ACL_REASONS];
};

void access_log_init(struct access_log *log);
void access_log_free(struct access_log *log);

/* From the client's origin, or from a thread that runs one of its commands. */
void access_log_add(struct access_log *log, const struct acl_denial *denial);

/* The handler of ACL LOG. */
void access_log_command(struct call *call);
