#include "persist/aof/generation.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>

#include "core/base/memory.h"
#include "persist/file.h"

/* The segments together keep between one and two margins of space reserved. */
enum { MARGIN = 4 * 1024 * 1024, LEAST_SEGMENT_MARGIN = 64 * 1024 };

static bool open_segment(struct aof_segment *segment, const char *path,
                         const struct aof_segment_header *header) {
    int flags = O_WRONLY | O_APPEND | O_CLOEXEC | (header ? O_CREAT | O_TRUNC : 0);
    segment->descriptor = open(path, flags, 0666);
    if (segment->descriptor < 0 ||
        (header &&
         !file_write_all(segment->descriptor, (struct bytes){(char *)header, sizeof *header})))
        return false;
    off_t size = lseek(segment->descriptor, 0, SEEK_END);
    segment->size = segment->reserved = (uint64_t)size;
    atomic_init(&segment->is_dirty, true);
    return size >= 0;
}

struct aof_generation *aof_generation_open(const struct aof_folder *folder, uint64_t id,
                                           unsigned count, bool creates, struct buffer *error) {
    size_t size = sizeof(struct aof_generation) + count * sizeof(struct aof_segment);
    struct aof_generation *generation = memset(memory_reallocate_uncounted(NULL, size), 0, size);
    generation->id = id;
    struct aof_path path = folder->path;
    bool is_open = true;
    while (is_open && generation->count < count) {
        unsigned shard = generation->count++;
        struct aof_segment_header header = aof_segment_header(id, shard);
        path = aof_segment_path(folder, id, shard);
        is_open = open_segment(&generation->segments[shard], path.text, creates ? &header : NULL);
    }
    if (is_open && (errno = aof_generation_sync(generation)) == 0 && file_sync_folder_of(path.text))
        return generation;
    aof_complain(error, "write", path.text);
    aof_generation_close(generation);
    return NULL;
}

void aof_generation_close(struct aof_generation *generation) {
    for (unsigned i = 0; i < generation->count; i++) {
        struct aof_segment *segment = &generation->segments[i];
        /* If this fails, the space is only given back later, with the file. */
        if (segment->reserved > segment->size)
            (void)!ftruncate(segment->descriptor, (off_t)segment->size);
        if (segment->descriptor >= 0) close(segment->descriptor);
        buffer_free(&segment->vectors);
        buffer_free(&segment->backlog);
    }
    free(generation);
}

void aof_generation_add(struct aof_generation *generation, unsigned shard,
                        const struct aof_frame *frame, struct bytes payload) {
    struct iovec *pair = buffer_push(&generation->segments[shard].vectors, 2 * sizeof *pair);
    pair[0] = (struct iovec){(void *)frame, sizeof *frame};
    pair[1] = (struct iovec){(void *)payload.data, payload.length};
}

static struct iovec *vectors_end(const struct aof_segment *segment) {
    return (struct iovec *)segment->vectors.data + segment->vectors.length / sizeof(struct iovec);
}

int aof_generation_reserve(struct aof_generation *generation) {
    uint64_t margin = MARGIN / generation->count;
    if (margin < LEAST_SEGMENT_MARGIN) margin = LEAST_SEGMENT_MARGIN;
    int error = 0;
    for (unsigned i = 0; i < generation->count && !generation->cannot_reserve; i++) {
        struct aof_segment *segment = &generation->segments[i];
        uint64_t needed = segment->size + segment->backlog.length + margin;
        for (size_t j = 0; j < segment->vectors.length / sizeof(struct iovec); j++)
            needed += ((struct iovec *)segment->vectors.data)[j].iov_len;
        if (needed <= segment->reserved) continue;
        if (fallocate(segment->descriptor, FALLOC_FL_KEEP_SIZE, (off_t)segment->size,
                      (off_t)(needed + margin - segment->size)) == 0)
            segment->reserved = needed + margin;
        else if (errno == ENOSPC || errno == EDQUOT || errno == EFBIG)
            error = errno;
        else if (errno != EINTR)
            generation->cannot_reserve = true;
    }
    return error;
}

/* Moves `*next` past what was written, and leaves the rest of a vector in it. */
static int write_vectors(struct aof_segment *segment, struct iovec **next, struct iovec *end) {
    while (*next < end) {
        int count = end - *next < IOV_MAX ? (int)(end - *next) : IOV_MAX;
        ssize_t written = writev(segment->descriptor, *next, count);
        if (written < 0 && errno == EINTR) continue;
        if (written <= 0) return written < 0 ? errno : EIO;
        size_t left = (size_t)written;
        segment->size += left;
        atomic_store(&segment->is_dirty, true);
        for (; *next < end && left >= (*next)->iov_len; ++*next) left -= (*next)->iov_len;
        if (left && *next < end)
            **next = (struct iovec){(char *)(*next)->iov_base + left, (*next)->iov_len - left};
    }
    return 0;
}

static int write_backlog(struct aof_segment *segment) {
    struct buffer *backlog = &segment->backlog;
    struct iovec rest = {backlog->data, backlog->length}, *next = &rest;
    int error = write_vectors(segment, &next, &rest + 1);
    if (!error)
        buffer_free(backlog);
    else
        buffer_drop(backlog, backlog->length - rest.iov_len);
    return error;
}

static int write_segment(struct aof_segment *segment) {
    int error = segment->backlog.length ? write_backlog(segment) : 0;
    if (segment->vectors.length == 0) return error;
    struct iovec *next = (struct iovec *)segment->vectors.data, *end = vectors_end(segment);
    if (!error) error = write_vectors(segment, &next, end);
    for (; next < end; next++)
        buffer_append(&segment->backlog, (struct bytes){next->iov_base, next->iov_len});
    segment->vectors.length = 0;
    return error;
}

int aof_generation_write(struct aof_generation *generation) {
    int error = 0;
    for (unsigned i = 0; i < generation->count; i++) {
        int failure = write_segment(&generation->segments[i]);
        if (failure) error = failure;
    }
    return error;
}

size_t aof_generation_backlog(const struct aof_generation *generation) {
    size_t total = 0;
    for (unsigned i = 0; i < generation->count; i++)
        total += generation->segments[i].backlog.length;
    return total;
}

void aof_generation_drop_backlog(struct aof_generation *generation) {
    for (unsigned i = 0; i < generation->count; i++) buffer_free(&generation->segments[i].backlog);
}

int aof_generation_sync(struct aof_generation *generation) {
    /* All are sent on their way first, so that the waits overlap. */
    for (unsigned i = 1; i < generation->count; i++)
        if (atomic_load(&generation->segments[i].is_dirty))
            (void)sync_file_range(generation->segments[i].descriptor, 0, 0, SYNC_FILE_RANGE_WRITE);
    int error = 0;
    for (unsigned i = 0; i < generation->count; i++) {
        struct aof_segment *segment = &generation->segments[i];
        if (atomic_exchange(&segment->is_dirty, false) && fdatasync(segment->descriptor) != 0)
            error = errno;
    }
    return error;
}
