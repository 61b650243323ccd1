#include "persist/aof/history.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "core/base/memory.h"
#include "persist/file.h"

static struct aof_path path_of(const struct aof_history *history, const struct aof_source *source) {
    return aof_segment_path(history->folder, source->generation, source->shard);
}

bool aof_history_open(struct aof_history *history, struct aof_folder *folder,
                      const struct aof_manifest *manifest, struct buffer *error) {
    *history = (struct aof_history){folder};
    struct buffer sources = {0};
    for (size_t i = 0; i < aof_manifest_count(manifest); i++) {
        const struct aof_listing *listing = &aof_manifest_listings(manifest)[i];
        for (unsigned shard = 0; shard < listing->segments; shard++) {
            struct aof_source *source = buffer_push(&sources, sizeof *source);
            *source = (struct aof_source){.generation = listing->generation, .shard = shard};
            history->sources = (struct aof_source *)sources.data;
            history->count++;
            struct aof_path path = path_of(history, source);
            if (!aof_map(path.text, &source->data)) {
                aof_complain(error, "read the segment", path.text);
                buffer_format(error, ". Restore it from a backup. To go on with only what came "
                                     "before it, delete its generation and all later ones from "
                                     "the manifest");
                return false;
            }
            history->size += source->data.length;
        }
    }
    aof_reader_init(&history->reader, history->sources, history->count, manifest->base_number);
    return true;
}

void aof_history_close(struct aof_history *history) {
    for (size_t i = 0; i < history->count; i++) aof_unmap(history->sources[i].data);
    buffer_free(&(struct buffer){(char *)history->sources});
    aof_reader_free(&history->reader);
}

void aof_history_describe_end(const struct aof_history *history, struct buffer *text) {
    const struct aof_reader *reader = &history->reader;
    struct aof_path path = path_of(history, reader->culprit);
    buffer_format(text,
                  "%s, offset %zu: %s. The last whole batch is number %" PRIu64 ", and %" PRIu64
                  " bytes follow it",
                  path.text, reader->offset, reader->cause, reader->number,
                  aof_reader_rest(reader));
}

static bool set_rest_aside(struct aof_history *history, const struct aof_source *source,
                           struct buffer *error) {
    struct aof_path path = path_of(history, source), target;
    struct buffer name = {0};
    buffer_format(&name, "%s.from-%zu", path.text, source->kept);
    bool has_target = aof_folder_aside(history->folder, name.data, &target, error);
    buffer_free(&name);
    if (!has_target) return false;
    struct bytes rest = {source->data.data + source->kept, source->data.length - source->kept};
    return file_replace(target.text, target.text, rest) ||
           aof_complain(error, "write", target.text);
}

/* A segment whose own header is wrong keeps nothing, and gets a new one. */
static bool cut(const struct aof_history *history, const struct aof_source *source,
                struct buffer *error) {
    struct aof_path path = path_of(history, source);
    struct aof_segment_header header = aof_segment_header(source->generation, source->shard);
    int descriptor = open(path.text, O_WRONLY | O_CLOEXEC);
    bool is_cut = descriptor >= 0 && ftruncate(descriptor, (off_t)source->kept) == 0 &&
                  (source->kept ||
                   file_write_all(descriptor, (struct bytes){(char *)&header, sizeof header})) &&
                  fsync(descriptor) == 0;
    if (!is_cut) aof_complain(error, "cut", path.text);
    if (descriptor >= 0) close(descriptor);
    return is_cut;
}

bool aof_history_cut(struct aof_history *history, struct buffer *error) {
    const struct aof_source *end = history->sources + history->count;
    for (const struct aof_source *source = history->sources; source < end; source++)
        if (source->kept < source->data.length && !set_rest_aside(history, source, error))
            return false;
    for (const struct aof_source *source = history->sources; source < end; source++)
        if ((source->kept < source->data.length || !source->kept) && !cut(history, source, error))
            return false;
    return true;
}

bool aof_append_select(struct buffer *output, unsigned *database, const struct effect *effect) {
    if (*database == effect->database) return false;
    *database = effect->database;
    char digits[16];
    int length = snprintf(digits, sizeof digits, "%u", *database);
    buffer_format(output, "*2\r\n$6\r\nSELECT\r\n$%d\r\n%s\r\n", length, digits);
    return true;
}
