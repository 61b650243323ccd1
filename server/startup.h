/* From the command line and the configuration file to settings. Main thread, before any other. */
#pragma once

#include "core/config/config.h"

enum startup_outcome {
    STARTUP_SERVE,
    STARTUP_CHECK,  /* for --check-config: all is well so far */
    STARTUP_DONE,   /* --help or --version was answered */
    STARTUP_FAILED, /* the cause is on standard error */
};

/* Fills an initialised `config`, enters `dir`, opens the log and writes the notices about the
 * settings to it. `*config_file` gets the file's absolute path, to be freed, or NULL. */
enum startup_outcome startup_configure(int argc, char **argv, struct config *config,
                                       char **config_file);
