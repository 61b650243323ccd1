/* Reading files, and writing them so that a crash leaves either the old one or the whole new one.
 * These block, so they are not for a reactor that is serving. On failure they return false with
 * errno set. One thread at a time for each file. */
#pragma once

#include <limits.h>

#include "core/base/buffer.h"

/* Appends the rest of a file. Fails with EFBIG once `text` is longer than `most`. */
bool file_read_all(int descriptor, struct buffer *text, size_t most);

/* Goes on after a short write or a signal. On failure some of the data may have been written. */
bool file_write_all(int descriptor, struct bytes data);

/* A scratch file in the working folder that has no name, and so goes when it is closed. -1 on
 * failure. */
int file_open_unnamed(void);

/* Makes lasting the names in the folder that holds `path`. */
bool file_sync_folder_of(const char *path);

/* A file that is written under a temporary name, and then takes the place of another. */
struct file_draft {
    int descriptor;
    bool syncs_as_it_goes;
    uint64_t length;
    uint64_t flushing, flushed; /* how much was sent to the disk, and is on it */
    char path[PATH_MAX];
};

/* With `syncs_as_it_goes`, only a few megabytes ever wait for the disk, so that the last sync is
 * short and does not hold up other files. */
bool file_draft_open(struct file_draft *draft, const char *temporary_path, bool syncs_as_it_goes);
bool file_draft_write(struct file_draft *draft, struct bytes data);

/* One of these ends every draft that was opened. Committing syncs the file, renames it and syncs
 * the folder; if it fails, the temporary file is gone too. Discarding leaves errno alone. */
bool file_draft_commit(struct file_draft *draft, const char *path);
void file_draft_discard(struct file_draft *draft);

/* All of that for data that is at hand. The two paths may be the same. */
bool file_replace(const char *temporary_path, const char *path, struct bytes data);
