#include "persist/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { READ_STEP = 64 * 1024, FLUSH_STEP = 4 * 1024 * 1024 };

bool file_read_all(int descriptor, struct buffer *text, size_t most) {
    while (text->length <= most) {
        ssize_t count = read(descriptor, buffer_reserve(text, READ_STEP), READ_STEP);
        if (count == 0) return true;
        if (count < 0 && errno != EINTR) return false;
        if (count > 0) text->length += (size_t)count;
    }
    errno = EFBIG;
    return false;
}

bool file_write_all(int descriptor, struct bytes data) {
    while (data.length > 0) {
        ssize_t written = write(descriptor, data.data, data.length);
        if (written < 0 && errno == EINTR) continue;
        if (written < 0) return false;
        data = (struct bytes){data.data + written, data.length - (size_t)written};
    }
    return true;
}

static bool copy_path(char copy[PATH_MAX], const char *path) {
    if (snprintf(copy, PATH_MAX, "%s", path) < PATH_MAX) return true;
    errno = ENAMETOOLONG;
    return false;
}

int file_open_unnamed(void) {
    char name[] = "temp-scratch-XXXXXX";
    int descriptor = mkostemp(name, O_CLOEXEC);
    if (descriptor >= 0) unlink(name);
    return descriptor;
}

bool file_sync_folder_of(const char *path) {
    char copy[PATH_MAX];
    if (!copy_path(copy, path)) return false;
    int folder = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0) return false;
    /* Some file systems cannot sync a folder. */
    bool is_synced = fsync(folder) == 0 || errno == EINVAL;
    int cause = errno;
    close(folder);
    errno = cause;
    return is_synced;
}

bool file_draft_open(struct file_draft *draft, const char *temporary_path, bool syncs_as_it_goes) {
    *draft = (struct file_draft){.descriptor = -1, .syncs_as_it_goes = syncs_as_it_goes};
    if (!copy_path(draft->path, temporary_path)) return false;
    draft->descriptor = open(temporary_path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
    return draft->descriptor >= 0;
}

/* Sends the newest step to the disk and waits only for the one before, so the two overlap. An error
 * that the wait reports is not reported again by fsync. */
static bool flush_step(struct file_draft *draft) {
    off_t start = (off_t)draft->flushed, middle = (off_t)draft->flushing;
    draft->flushed = draft->flushing;
    draft->flushing = draft->length;
    if (sync_file_range(draft->descriptor, middle, 0, SYNC_FILE_RANGE_WRITE) != 0)
        return (errno == ENOSYS || errno == EPERM) && fdatasync(draft->descriptor) == 0;
    return middle == start || sync_file_range(draft->descriptor, start, middle - start,
                                              SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE |
                                                  SYNC_FILE_RANGE_WAIT_AFTER) == 0;
}

bool file_draft_write(struct file_draft *draft, struct bytes data) {
    if (!file_write_all(draft->descriptor, data)) return false;
    draft->length += data.length;
    return !draft->syncs_as_it_goes || draft->length - draft->flushing < FLUSH_STEP ||
           flush_step(draft);
}

bool file_draft_commit(struct file_draft *draft, const char *path) {
    if (fsync(draft->descriptor) != 0 || rename(draft->path, path) != 0) {
        file_draft_discard(draft);
        return false;
    }
    close(draft->descriptor);
    draft->descriptor = -1;
    return file_sync_folder_of(path);
}

void file_draft_discard(struct file_draft *draft) {
    int cause = errno;
    unlink(draft->path);
    close(draft->descriptor);
    draft->descriptor = -1;
    errno = cause;
}

bool file_replace(const char *temporary_path, const char *path, struct bytes data) {
    struct file_draft draft;
    if (!file_draft_open(&draft, temporary_path, false)) return false;
    if (file_draft_write(&draft, data)) return file_draft_commit(&draft, path);
    file_draft_discard(&draft);
    return false;
}
