/* Reads the append-only data of stock Redis: a 7.x manifest with its base and incremental files, or
 * the older single file. It never changes them. It blocks, so it is for the loader's thread. */
#pragma once

#include "persist/load.h"

struct redis_files {
    const char *folder, *name; /* appenddirname and appendfilename */
    bool allows_torn_tail;     /* aof-load-truncated */
    bool allows_failures;      /* of commands: propagation-error-behavior is not `panic` */
};

#define AOF_ALLOW_FAILURES "To go on without it, set propagation-error-behavior to ignore"

/* Whether there is FOLDER/NAME.manifest, whoever wrote it, or else a single file NAME. */
bool redis_files_exist(const struct redis_files *files);

/* For loader_begin. What cannot be read counts as 0. */
uint64_t redis_files_size(const struct redis_files *files);

/* Between loader_begin and loader_end. On failure `error` has the file, the offset, the cause and
 * the remedy; what was loaded so far stays. A torn tail that is passed over is logged. */
bool redis_files_load(struct loader *loader, const struct redis_files *files, struct buffer *error);
