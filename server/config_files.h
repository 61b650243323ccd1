/* The files of the configuration: reading, decoding, includes, `dir`, and replacing one. One thread
 * at a time. */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "core/config/loader.h"

enum { CONFIG_FILES_MAX_DEPTH = 16, CONFIG_FILES_MAX_MIB = 64 };

struct config_files {
    struct config_loader loader;
    struct {
        dev_t device;
        ino_t inode;
    } open[CONFIG_FILES_MAX_DEPTH + 1]; /* the first file, and the includes being read */
    size_t depth;

    /* For reading again while serving. If it is set, `dir` changes this and not the process's
     * working directory, and the first file's text and encoding are kept. */
    char directory[PATH_MAX];
    struct buffer text;
    const char *encoding;
};

/* Release it with config_loader_free. */
void config_files_init(struct config_files *files, struct config *config);

/* On failure the cause is in files->loader.error. */
bool config_files_read(struct config_files *files, const char *path);
bool config_files_read_input(struct config_files *files);

/* Puts text into the encoding of the first file. Sets errno on failure. */
bool config_files_encode(const struct config_files *files, struct buffer *text);

/* Reads and decodes a regular file that is not for the loader. */
bool config_files_read_text(const char *path, struct buffer *text, struct buffer *error);

/* Replaces the file at an absolute path, or what a link there leads to, all at once. It keeps the
 * owner and the mode, and a new file is private. Sets errno on failure. */
bool config_files_replace(const char *path, struct bytes text);
