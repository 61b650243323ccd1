/* The table of options, and reading and writing one of them as text. Any thread may read the
 * table; a `struct config` is changed by one thread at a time.
 *
 * No message made here quotes a value, as any value might be a misplaced password. */
#pragma once

#include "core/base/buffer.h"
#include "core/base/words.h"
#include "core/config/config.h"

enum option_status {
    OPTION_WORKS,
    OPTION_MOOT,    /* it has no meaning here: any valid value is accepted, with a notice */
    OPTION_REFUSED, /* the server does not start with it: ignoring it could lose data */
};

enum option_change {
    OPTION_LIVE,      /* CONFIG SET may change it */
    OPTION_FIXED,     /* CONFIG may only read it */
    OPTION_PROTECTED, /* it names files to write, so CONFIG SET must be enabled for it */
    OPTION_AT_START,  /* CONFIG does not know it */
};

struct option {
    const char *name, *initial, *help;
    enum option_status status;
    enum option_change change;
    size_t offset, size;                /* of its field */
    const char *type_as_written, *file; /* for the reference, which has a section for each file */

    const struct option_type *type;
    int64_t least, most;
    const char *const *choices; /* ends with NULL */

    /* The extras of a row. */
    const char *alias; /* an older name */
    const char *zero;  /* a word that stands for the number 0 */
    bool secret;
    /* It is fixed, but CONFIG SET takes its present value. A tool that writes back all of CONFIG
     * GET knows to skip Redis's fixed options, and cannot know ours. */
    bool restatable;
    bool (*check)(const struct option *option, struct bytes text, struct buffer *error);
};

enum option_id {
#define OPTION(field, ...) OPTION_ID_##field,
#include "core/config/options.def"
#undef OPTION
    OPTION_COUNT
};

extern const struct option option_table[OPTION_COUNT];

/* By its name or alias in any letter case, or NULL. */
const struct option *option_find(struct bytes name);

/* Whether its value is a list of words. */
bool option_takes_list(const struct option *option);

/* The setters append the cause to `error` and change nothing when they return false. They take any
 * valid value, whatever the option's status. With `again`, a list that grows line by line (`save`)
 * is added to. */
bool option_set_words(const struct option *option, struct config *config, struct words words,
                      bool again, struct buffer *error);
/* From one string, as CONFIG SET gives it. */
bool option_set(const struct option *option, struct config *config, struct bytes text,
                struct buffer *error);

/* Appends the value as CONFIG GET gives it. */
void option_format(const struct option *option, const struct config *config, struct buffer *text);

void option_reset(const struct option *option, struct config *config);

/* Gives the option in `config` the value that it has in `source`. */
void option_copy(const struct option *option, struct config *config, const struct config *source);
