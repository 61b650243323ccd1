#include "persist/snapshot/output.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "persist/file.h"
#include "persist/rdb/write.h"

enum { COPY_STEP = 256 * 1024 };

struct extent {
    uint64_t run, offset, length;
};

bool snapshot_output_write(struct snapshot_output *output, struct bytes data) {
    if (output->has_checksum) output->checksum = rdb_checksum(output->checksum, data);
    return output->target->write(output->target, data);
}

static bool fail(struct snapshot_output *output, int cause) {
    output->spool_error = cause;
    return false;
}

static bool open_spool(struct snapshot_output *output) {
    output->spool = file_open_unnamed();
    output->has_spool = output->spool >= 0;
    return output->has_spool;
}

bool snapshot_output_take(struct snapshot_output *output, const struct snapshot_chunk *chunk) {
    struct bytes data = buffer_bytes(&chunk->data);
    if (!chunk->is_spooled) return snapshot_output_write(output, data);
    if ((!output->has_spool && !open_spool(output)) || !file_write_all(output->spool, data))
        return fail(output, errno);
    *(struct extent *)buffer_push(&output->extents, sizeof(struct extent)) =
        (struct extent){chunk->run, output->spool_length, data.length};
    output->spool_length += data.length;
    return true;
}

static int compare_extents(const void *left, const void *right) {
    const struct extent *first = left, *second = right;
    if (first->run != second->run) return first->run < second->run ? -1 : 1;
    return (first->offset > second->offset) - (first->offset < second->offset);
}

static bool copy_extent(struct snapshot_output *output, struct extent extent, char *room) {
    while (extent.length > 0) {
        ssize_t got =
            pread(output->spool, room, extent.length < COPY_STEP ? extent.length : COPY_STEP,
                  (off_t)extent.offset);
        if (got <= 0) return fail(output, got < 0 ? errno : EIO);
        if (!snapshot_output_write(output, (struct bytes){room, (size_t)got})) return false;
        extent.offset += (size_t)got;
        extent.length -= (size_t)got;
    }
    return true;
}

bool snapshot_output_end(struct snapshot_output *output) {
    struct extent *extents = (struct extent *)output->extents.data;
    size_t count = output->extents.length / sizeof *extents;
    if (count) qsort(extents, count, sizeof *extents, compare_extents);
    struct buffer scratch = {0};
    bool is_written = true;
    for (size_t i = 0; is_written && i < count; i++)
        is_written = copy_extent(output, extents[i], buffer_reserve(&scratch, COPY_STEP));
    rdb_write_end(&scratch, output->has_checksum ? &output->checksum : NULL);
    is_written = is_written && output->target->write(output->target, buffer_bytes(&scratch));
    buffer_free(&scratch);
    return is_written;
}

void snapshot_output_free(struct snapshot_output *output) {
    if (output->has_spool) close(output->spool);
    buffer_free(&output->extents);
}
