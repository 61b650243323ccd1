/* The grammar of redis.conf, over bytes: files belong to the caller. One thread at a time.
 *
 * Give the loader each source in turn, then check and finish it. A later value replaces an earlier
 * one. After a call returns false, `error` has the place and the cause. */
#pragma once

#include "core/config/option.h"

struct config_loader_place {
    const char *source;
    size_t line; /* 0 if the source has no lines */
};

/* A directive that was read. */
struct config_loader_step {
    const struct option *option; /* NULL for `include` */
    size_t line;                 /* 0 in an included file */
    unsigned classes;            /* a bit for each that `client-output-buffer-limit` names */
};

struct config_loader {
    struct config *config;

    /* These act on `include` and `dir` as the lines are read, so a relative path starts from the
     * last `dir` before it. They fail through config_loader_fail or a nested config_loader_read. */
    bool (*include)(struct config_loader *loader, const char *pattern);
    bool (*enter)(struct config_loader *loader, const char *directory);

    /* The rest starts zeroed. */
    struct buffer error;
    struct config_loader_place place; /* what is being read */
    struct config_loader_place
        set_at[OPTION_COUNT]; /* with no source if the option was not given */
    struct arena sources;
    size_t depth;
    bool keeps_trace;
    struct buffer trace; /* of struct config_loader_step */
};

/* Reads the text of a file. `source` names it in messages. */
bool config_loader_read(struct config_loader *loader, const char *source, struct bytes text);

/* Takes one directive that is already split: its name and then its values. */
bool config_loader_take(struct config_loader *loader, const char *source, struct words words);

/* Records an error at the current place, and returns false. */
bool config_loader_fail(struct config_loader *loader, const char *format, ...) PRINTF_LIKE(2);

/* Fails if a refused option was given, or `replicaof` in cluster mode. */
bool config_loader_check(struct config_loader *loader);

/* Reports every option that has no effect or a doubtful value, once. */
void config_loader_finish(struct config_loader *loader,
                          void (*report)(enum log_level level, const char *message));

/* Takes a line off the front of `text`. It ends with LF, CR or CR LF, which is left out. */
struct bytes config_loader_next_line(struct bytes *text);
/* Drops leading spaces and byte-order marks. Joining files puts such marks on later lines too. */
struct bytes config_loader_trim(struct bytes line);

void config_loader_free(struct config_loader *loader);
