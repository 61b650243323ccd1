/* The process title that `ps` shows. The main thread before any other starts, and then handlers in
 * SCOPE_SERVER. */
#pragma once

#include "core/config/config.h"

/* Takes over the memory of the arguments and the environment. `argv` must not be read again. */
void title_init(int argc, char **argv);

/* Whether `proc-title-template` gives more than spaces, or is not in use. */
bool title_is_valid(const struct config *config);

/* Does nothing without `set-proc-title`. `config_file` may be NULL. */
void title_update(const struct config *config, const char *config_file);
