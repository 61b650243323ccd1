#include "core/types/string.h"

#include "core/base/memory.h"

/* Growth doubles a string up to this size, and beyond it adds this much or an eighth. */
enum { GROWTH_STEP = 1024 * 1024 };

static bool release_string(struct object *object, size_t effort) {
    (void)effort;
    memory_free(object);
    return true;
}

static struct object *clone_string(const struct object *object) {
    const struct string *string = (const struct string *)object;
    struct string *copy = string_create(string->length);
    memcpy(copy->data, string->data, string->length);
    return &copy->object;
}

static size_t measure_string(const struct object *object, size_t samples) {
    (void)samples;
    return memory_size(object);
}

static bool sweep_string(struct object **object, struct object_place *place,
                         struct memory_sweep *sweep) {
    (void)place;
    *object = memory_sweep(sweep, *object);
    return true;
}

static const struct object_class string_class = {"raw", release_string, clone_string,
                                                 measure_string, sweep_string};

struct string *string_create(size_t length) {
    struct string *string = memory_allocate(sizeof *string + length);
    string->object.class = &string_class;
    string->length = length;
    return string;
}

struct string *string_resize(struct string *string, size_t length) {
    if (sizeof *string + length > memory_size(string)) {
        size_t old = string->length, step = old < GROWTH_STEP ? old : GROWTH_STEP;
        size_t roomy = old + (step > old / 8 ? step : old / 8);
        string = memory_reallocate(string, sizeof *string + (length > roomy ? length : roomy));
    }
    string->length = length;
    return string;
}
