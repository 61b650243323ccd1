/* Batches are read by number until one is incomplete. All that is left is then looked through, to
 * tell a tail from damage.
 *
 * A crash cuts each segment at a point of its own, so whole frames of later batches prove nothing.
 * A power cut may also leave sectors of zeros anywhere in what was not synced. But neither takes a
 * batch that a later frame knows to have been synced, and neither leaves other bytes than were
 * written in front of later batches. */
#include "persist/aof/reader.h"

#include "persist/aof/redis_format.h"

enum { SECTOR = 512, HEADER_SIZE = sizeof(struct aof_frame) };

enum frame_state { FRAME_WHOLE, FRAME_CUT, FRAME_BAD_HEADER, FRAME_BAD_PAYLOAD };

struct batch_part {
    struct aof_source *source;
    struct bytes list;
};

static enum frame_state read_frame(struct bytes data, size_t offset, struct aof_frame *frame) {
    if (data.length - offset < HEADER_SIZE) return FRAME_CUT;
    memcpy(frame, data.data + offset, HEADER_SIZE);
    if (frame->index >= frame->count || frame->number >= INT64_MAX ||
        frame->header_checksum != aof_header_checksum(frame))
        return FRAME_BAD_HEADER;
    offset += HEADER_SIZE;
    if (frame->length > data.length - offset) return FRAME_CUT;
    return frame->payload_checksum == aof_checksum(data.data + offset, frame->length)
               ? FRAME_WHOLE
               : FRAME_BAD_PAYLOAD;
}

static bool has_frame(struct aof_source *source) {
    return read_frame(source->data, source->offset, &source->frame) == FRAME_WHOLE;
}

static bool stop(struct aof_reader *reader, enum aof_end end, const struct aof_source *culprit,
                 size_t offset, const char *cause) {
    reader->has_ended = true;
    reader->end = end;
    reader->culprit = culprit;
    reader->offset = offset;
    reader->cause = cause;
    return false;
}

void aof_reader_init(struct aof_reader *reader, struct aof_source *sources, size_t count,
                     uint64_t base_number) {
    *reader = (struct aof_reader){
        .until = INT64_MAX, .number = base_number, .sources = sources, .source_count = count};
    for (struct aof_source *source = sources; source < sources + count; source++) {
        struct aof_segment_header header = aof_segment_header(source->generation, source->shard);
        source->kept = source->offset = 0;
        if (!bytes_starts_with(source->data, (struct bytes){(char *)&header, sizeof header})) {
            stop(reader, AOF_DAMAGED, source, 0, "it does not begin as this segment should");
            continue;
        }
        source->kept = source->offset = sizeof header;
        if (has_frame(source))
            heap_add(&reader->order, &source->place, (int64_t)source->frame.number);
    }
}

void aof_reader_free(struct aof_reader *reader) {
    heap_clear(&reader->order);
    buffer_free(&reader->parts);
    effect_merger_free(&reader->merger);
}

uint64_t aof_reader_rest(const struct aof_reader *reader) {
    uint64_t rest = 0;
    for (size_t i = 0; i < reader->source_count; i++)
        rest += reader->sources[i].data.length - reader->sources[i].kept;
    return rest;
}

static bool is_zero_to_sector_end(struct bytes data, size_t offset) {
    do {
        if (data.data[offset++]) return false;
    } while (offset % SECTOR && offset < data.length);
    return true;
}

/* Whether some of these bytes seem never to have reached the disk. */
static bool has_hole(struct bytes data, size_t start, size_t end) {
    for (size_t offset = start; offset < end; offset += SECTOR - offset % SECTOR)
        if (is_zero_to_sector_end(data, offset)) return true;
    return is_zero_to_sector_end(data, end - 1);
}

struct fault {
    const struct aof_source *source;
    size_t offset;
    const char *cause;
};

/* What lies beyond the whole batches. Of each kind of fault it has the first. */
struct survey {
    uint64_t missing, latest, synced;
    struct fault disorder, garbage, gap, end, rest;
};

static void note(struct fault *fault, const struct aof_source *source, size_t offset,
                 const char *cause) {
    if (!fault->source) *fault = (struct fault){source, offset, cause};
}

/* After a bad header, finds one that could be of this history. */
static size_t find_header(struct bytes data, size_t offset, uint64_t missing) {
    struct aof_frame frame;
    for (; data.length - offset >= HEADER_SIZE; offset++) {
        if (bytes_load64(data.data + offset) - missing <= UINT32_MAX &&
            read_frame(data, offset, &frame) != FRAME_BAD_HEADER)
            return offset;
    }
    return data.length;
}

static void survey_source(struct survey *survey, const struct aof_source *source) {
    struct bytes data = source->data;
    uint64_t least = survey->missing;
    if (source->kept == data.length)
        note(&survey->end, source, data.length, "a batch is missing, perhaps from here");
    else
        note(&survey->rest, source, source->kept, "a batch is incomplete");
    for (size_t offset = source->kept; offset < data.length;) {
        struct aof_frame frame;
        enum frame_state state = read_frame(data, offset, &frame);
        if (state == FRAME_CUT) {
            note(&survey->gap, source, offset, "a frame is cut short");
            return;
        }
        size_t end = offset + HEADER_SIZE + (state == FRAME_BAD_HEADER ? 0 : frame.length);
        if (state == FRAME_WHOLE) {
            if (frame.number < least)
                note(&survey->disorder, source, offset, "a frame is out of order");
            least = frame.number;
            if (frame.number > survey->latest) survey->latest = frame.number;
            if (frame.unsynced != AOF_UNSYNCED_UNKNOWN && frame.unsynced < frame.number &&
                frame.number - frame.unsynced > survey->synced)
                survey->synced = frame.number - frame.unsynced;
        } else if (has_hole(data, offset, end)) {
            note(&survey->gap, source, offset, "there are zeros in place of a frame");
        } else {
            note(&survey->garbage, source, offset, "a frame has a wrong checksum");
        }
        offset = state == FRAME_BAD_HEADER ? find_header(data, offset + 1, survey->missing) : end;
    }
}

static bool judge_rest(struct aof_reader *reader) {
    struct survey survey = {.missing = reader->number + 1};
    for (size_t i = 0; i < reader->source_count; i++) survey_source(&survey, &reader->sources[i]);
    if (!survey.rest.source) return stop(reader, AOF_WHOLE, NULL, 0, NULL);
    bool is_damaged = survey.disorder.source || survey.synced >= survey.missing ||
                      (survey.garbage.source && survey.latest > survey.missing);
    struct fault fault = survey.disorder.source            ? survey.disorder
                         : survey.garbage.source           ? survey.garbage
                         : survey.gap.source               ? survey.gap
                         : is_damaged && survey.end.source ? survey.end
                                                           : survey.rest;
    return stop(reader, is_damaged ? AOF_DAMAGED : AOF_TORN, fault.source, fault.offset,
                fault.cause);
}

static bool is_one_command(struct bytes text) {
    struct redis_item item;
    return redis_scan(text, &item) == REDIS_COMMAND && item.size == text.length;
}

static bool is_well_formed(struct bytes list) {
    for (struct effect effect; list.length;)
        if (!effect_take(&list, &effect) || !is_one_command(effect.command)) return false;
    return true;
}

static struct aof_source *source_with(const struct aof_reader *reader, uint64_t number) {
    return reader->order.count && (uint64_t)heap_earliest(&reader->order) == number
               ? (struct aof_source *)reader->order.nodes[0].place
               : NULL;
}

static bool read_batch(struct aof_reader *reader) {
    uint64_t number = reader->number + 1;
    struct aof_source *source = source_with(reader, number);
    if (!source) return judge_rest(reader);
    struct aof_frame first = source->frame;
    if (first.time > reader->until) return stop(reader, AOF_LATER, NULL, 0, NULL);
    size_t size = first.count * sizeof(struct batch_part);
    struct batch_part *parts = memset(buffer_reserve(&reader->parts, size), 0, size);
    for (size_t found = 0; found < first.count; found++) {
        if (!(source = source_with(reader, number))) return judge_rest(reader);
        const struct aof_frame *frame = &source->frame;
        struct bytes list = {source->data.data + source->offset + HEADER_SIZE, frame->length};
        if (frame->count != first.count || parts[frame->index].source)
            return stop(reader, AOF_DAMAGED, source, source->offset,
                        "a frame does not fit the others of its batch");
        if (!is_well_formed(list))
            return stop(reader, AOF_DAMAGED, source, source->offset,
                        "a frame holds something other than commands");
        parts[frame->index] = (struct batch_part){source, list};
        source->offset += HEADER_SIZE + list.length;
        if (has_frame(source))
            heap_move(&reader->order, &source->place, (int64_t)frame->number);
        else
            heap_remove(&reader->order, &source->place);
    }
    for (const struct batch_part *part = parts; part < parts + first.count; part++) {
        part->source->kept = part->source->offset;
        effect_merger_add(&reader->merger, part->list);
    }
    reader->number = number;
    reader->time = first.time;
    return true;
}

bool aof_reader_next(struct aof_reader *reader, struct effect *effect) {
    do {
        while (effect_merger_next(&reader->merger, effect))
            if (!(effect->muted & EFFECT_NOT_LOGGED)) return true;
    } while (!reader->has_ended && read_batch(reader));
    return false;
}
