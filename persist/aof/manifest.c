#include "persist/aof/manifest.h"

#include <inttypes.h>

#include "core/base/integer.h"
#include "core/config/config.h"
#include "persist/aof/format.h"

void aof_manifest_add(struct aof_manifest *manifest, uint64_t generation, unsigned segments) {
    *(struct aof_listing *)buffer_push(&manifest->listings, sizeof(struct aof_listing)) =
        (struct aof_listing){generation, segments};
}

void aof_manifest_free(struct aof_manifest *manifest) {
    buffer_free(&manifest->listings);
    *manifest = (struct aof_manifest){0};
}

static struct bytes skip(struct bytes text, size_t length) {
    return (struct bytes){text.data + length, text.length - length};
}

static struct bytes take_word(struct bytes *text) {
    while (text->length && (unsigned char)text->data[0] <= ' ') *text = skip(*text, 1);
    struct bytes word = {text->data, 0};
    while (word.length < text->length && (unsigned char)word.data[word.length] > ' ') word.length++;
    *text = skip(*text, word.length);
    return word;
}

/* Takes the word `name` and the number after it, or nothing. */
static bool take_field(struct bytes *text, const char *name, uint64_t *value) {
    struct bytes rest = *text;
    if (!bytes_is(take_word(&rest), name) || !integer_parse_unsigned(take_word(&rest), value) ||
        *value > INT64_MAX / 2)
        return false;
    *text = rest;
    return true;
}

bool aof_manifest_is_ours(struct bytes text) {
    text = bytes_without_order_mark(text);
    return bytes_is(take_word(&text), "shoal-aof");
}

/* Returns what was expected at `*text`, or NULL. */
static const char *parse(struct aof_manifest *manifest, struct bytes *text) {
    uint64_t version, time, generation, segments;
    if (!take_field(text, "shoal-aof", &version) || version != AOF_VERSION)
        return "'shoal-aof 1', the only version that this release reads";
    if (!take_field(text, "base", &manifest->base) || manifest->base == 0 ||
        !take_field(text, "batch", &manifest->base_number) || !take_field(text, "time", &time))
        return "'base N batch N time N'";
    manifest->base_time = (int64_t)time;
    for (uint64_t least = manifest->base; take_field(text, "generation", &generation);
         least = generation + 1) {
        if (generation < least) return "a later generation";
        if (!take_field(text, "segments", &segments) || segments == 0 ||
            segments > CONFIG_MAX_SHARDS)
            return "'segments N', from 1 to 256";
        aof_manifest_add(manifest, generation, (unsigned)segments);
    }
    if (!bytes_is(take_word(text), "end")) return "'generation N' or 'end'";
    return take_word(text).length ? "nothing after 'end'" : NULL;
}

bool aof_manifest_parse(struct aof_manifest *manifest, struct bytes text, struct buffer *error) {
    *manifest = (struct aof_manifest){0};
    struct bytes rest = bytes_without_order_mark(text);
    const char *expected = parse(manifest, &rest);
    if (expected)
        buffer_format(error, "near offset %zu: expected %s", text.length - rest.length, expected);
    return !expected;
}

/* Redis refuses any line that has fewer than six words. */
void aof_manifest_format(const struct aof_manifest *manifest, struct buffer *text) {
    buffer_format(text, "shoal-aof %d\nbase %" PRIu64 " batch %" PRIu64 " time %" PRId64 "\n",
                  AOF_VERSION, manifest->base, manifest->base_number, manifest->base_time);
    for (size_t i = 0; i < aof_manifest_count(manifest); i++) {
        const struct aof_listing *listing = &aof_manifest_listings(manifest)[i];
        buffer_format(text, "generation %" PRIu64 " segments %u\n", listing->generation,
                      listing->segments);
    }
    buffer_format(text, "end\n");
}
