/* GEO: GEOSEARCH, GEOSEARCHSTORE and the older GEORADIUS commands, which all come to one query. */
#include <stdlib.h>

#include "core/base/hash.h"
#include "core/base/real.h"
#include "core/commands/effects.h"
#include "core/commands/families.h"
#include "core/commands/geo.h"
#include "core/commands/zset_key.h"
#include "core/types/geo_area.h"

enum syntax { SYNTAX_RADIUS, SYNTAX_RADIUS_READ_ONLY, SYNTAX_SEARCH, SYNTAX_SEARCH_STORE };
enum origin { ORIGIN_UNSET, ORIGIN_MEMBER, ORIGIN_POINT };
enum order { ORDER_ANY, ORDER_NEAREST_FIRST, ORDER_FARTHEST_FIRST };

/* Where the options start. */
enum { RADIUS_OPTIONS = 6, RADIUS_BY_MEMBER_OPTIONS = 5 };

struct query {
    struct call *call;
    enum syntax syntax;
    const struct entry *source;

    struct geo_area area;
    enum origin origin;
    bool has_shape;
    double unit; /* in metres */

    enum order order;
    int64_t count; /* 0 is no limit */
    bool takes_any;
    bool with_distance, with_hash, with_point;
    size_t destination; /* an index into argv, or 0 */
    bool stores_distance;

    struct buffer matches; /* of struct geo_match */
    bool is_trimmed;       /* the first `count` of them are in order */
};

static bool refuse(const struct query *query, const char *problem) {
    reply_error(query->call->reply, "ERR %s", problem);
    return false;
}

static bool read_point(struct query *query, size_t index) {
    query->origin = ORIGIN_POINT;
    return geo_read_point(query->call, index, &query->area.center);
}

static bool read_member(struct query *query, size_t index) {
    query->origin = ORIGIN_MEMBER;
    return !query->source ||
           geo_locate(query->source, query->call->argv[index], &query->area.center) ||
           refuse(query, "could not decode requested zset member");
}

/* "radius unit" */
static bool read_circle(struct query *query, size_t index) {
    double radius;
    if (!real_parse(query->call->argv[index], &radius)) return refuse(query, "need numeric radius");
    if (radius < 0) return refuse(query, "radius cannot be negative");
    if (!geo_read_unit(query->call, index + 1, &query->unit)) return false;
    query->area.radius = radius * query->unit;
    query->has_shape = true;
    return true;
}

/* "width height unit" */
static bool read_box(struct query *query, size_t index) {
    const struct bytes *argv = query->call->argv;
    double width, height;
    if (!real_parse(argv[index], &width)) return refuse(query, "need numeric width");
    if (!real_parse(argv[index + 1], &height)) return refuse(query, "need numeric height");
    if (width < 0 || height < 0) return refuse(query, "height or width cannot be negative");
    if (!geo_read_unit(query->call, index + 2, &query->unit)) return false;
    query->area.width = width * query->unit;
    query->area.height = height * query->unit;
    query->has_shape = query->area.is_box = true;
    return true;
}

static bool read_count(struct query *query, size_t index) {
    return call_integer(query->call, query->call->argv[index], &query->count) &&
           (query->count > 0 || refuse(query, "COUNT must be > 0"));
}

/* Takes an option that has no arguments, or returns false. */
static bool take_flag(struct query *query, struct bytes word) {
    if (bytes_is(word, "withdist"))
        query->with_distance = true;
    else if (bytes_is(word, "withhash"))
        query->with_hash = true;
    else if (bytes_is(word, "withcoord"))
        query->with_point = true;
    else if (bytes_is(word, "any"))
        query->takes_any = true;
    else if (bytes_is(word, "asc"))
        query->order = ORDER_NEAREST_FIRST;
    else if (bytes_is(word, "desc"))
        query->order = ORDER_FARTHEST_FIRST;
    else if (query->syntax == SYNTAX_SEARCH_STORE && bytes_is(word, "storedist"))
        query->stores_distance = true;
    else
        return false;
    return true;
}

static bool is_store_option(struct bytes word) {
    return bytes_is(word, "store") || bytes_is(word, "storedist");
}

/* Reads the option at `index`, and returns how many words it has, or 0 after an error. */
static size_t read_option(struct query *query, size_t index) {
    struct bytes word = query->call->argv[index++];
    size_t left = query->call->argc - index;
    if (take_flag(query, word)) return 1;
    if (left >= 1 && bytes_is(word, "count")) return read_count(query, index) ? 2 : 0;
    if (query->syntax == SYNTAX_RADIUS && left >= 1 && is_store_option(word)) {
        query->destination = index;
        query->stores_distance = bytes_is(word, "storedist");
        return 2;
    }
    if (query->syntax == SYNTAX_SEARCH || query->syntax == SYNTAX_SEARCH_STORE) {
        if (left >= 1 && query->origin != ORIGIN_POINT && bytes_is(word, "frommember"))
            return read_member(query, index) ? 2 : 0;
        if (left >= 2 && query->origin != ORIGIN_MEMBER && bytes_is(word, "fromlonlat"))
            return read_point(query, index) ? 3 : 0;
        if (left >= 2 && !query->area.is_box && bytes_is(word, "byradius"))
            return read_circle(query, index) ? 3 : 0;
        if (left >= 3 && (query->area.is_box || !query->has_shape) && bytes_is(word, "bybox"))
            return read_box(query, index) ? 4 : 0;
    }
    reply_syntax_error(query->call->reply);
    return 0;
}

static size_t detail_count(const struct query *query) {
    return (size_t)query->with_distance + query->with_hash + query->with_point;
}

static bool read_options(struct query *query, size_t index) {
    for (size_t words; index < query->call->argc; index += words) {
        words = read_option(query, index);
        if (words == 0) return false;
    }
    struct reply *reply = query->call->reply;
    if (query->destination && detail_count(query) > 0) {
        reply_error(reply, "ERR %s is not compatible with WITHDIST, WITHHASH and WITHCOORD options",
                    query->syntax == SYNTAX_RADIUS ? "STORE option in GEORADIUS"
                                                   : "GEOSEARCHSTORE");
        return false;
    }
    if (query->origin == ORIGIN_UNSET || !query->has_shape) {
        /* Redis echoes the name as it was typed. This command never runs in parts. */
        reply_error(reply, "ERR exactly one of %s can be specified for %.*s",
                    query->origin == ORIGIN_UNSET ? "FROMMEMBER or FROMLONLAT"
                                                  : "BYRADIUS and BYBOX",
                    BYTES_SHOWN(query->call->argv[0], 32));
        return false;
    }
    if (query->takes_any && query->count == 0)
        return refuse(query, "the ANY argument requires COUNT argument");
    if (query->count > 0 && !query->takes_any && query->order == ORDER_ANY)
        query->order = ORDER_NEAREST_FIRST;
    return true;
}

static size_t match_count(const struct query *query) {
    return query->matches.length / sizeof(struct geo_match);
}

/* Equal distances keep the set's order. */
static int compare_matches(const void *first, const void *second, void *context) {
    const struct geo_match *left = first, *right = second;
    const struct query *query = context;
    if (left->distance != right->distance)
        return (left->distance < right->distance) == (query->order == ORDER_NEAREST_FIRST) ? -1 : 1;
    if (left->element.score != right->element.score)
        return left->element.score < right->element.score ? -1 : 1;
    return bytes_compare(left->element.member, right->element.member);
}

static void sort_and_trim(struct query *query) {
    size_t count = match_count(query);
    if (query->order != ORDER_ANY && count > 1)
        qsort_r(query->matches.data, count, sizeof(struct geo_match), compare_matches, query);
    if (query->count > 0 && count > (size_t)query->count)
        query->matches.length = (size_t)query->count * sizeof(struct geo_match);
}

static bool collect(void *context, struct geo_match match) {
    struct query *query = context;
    size_t count = match_count(query), wanted = (size_t)query->count;
    /* With a COUNT, trimming now and then keeps the best so far at the front, and most later
     * matches lose at once to the last of those. */
    if (query->is_trimmed) {
        const struct geo_match *best = (const void *)query->matches.data;
        if (compare_matches(&match, &best[wanted - 1], query) > 0) return true;
    }
    *(struct geo_match *)buffer_push(&query->matches, sizeof match) = match;
    count++;
    if (query->takes_any) return count < wanted;
    if (wanted > 0 && count / 2 >= wanted) {
        sort_and_trim(query);
        query->is_trimmed = true;
    }
    return true;
}

static void reply_match(const struct query *query, const struct geo_match *match) {
    struct reply *reply = query->call->reply;
    if (detail_count(query) > 0) reply_array(reply, 1 + detail_count(query));
    reply_bulk(reply, match->element.member);
    if (query->with_distance) geo_reply_distance(reply, match->distance / query->unit);
    if (query->with_hash) reply_integer(reply, (int64_t)match->element.score);
    if (query->with_point)
        geo_reply_point(reply, geo_cell_center(geo_cell_of_score(match->element.score)));
}

/* Reads the options from argv[index] on, and answers. */
static void run(struct query *query, size_t index) {
    if (!read_options(query, index)) return;
    geo_area_search(&query->area, query->source, collect, query);
    sort_and_trim(query);
    const struct geo_match *matches = (const void *)query->matches.data;
    size_t count = match_count(query);
    if (query->destination) {
        struct zset *result = zset_create();
        for (size_t i = 0; i < count; i++) {
            struct zset_element element = matches[i].element;
            if (query->stores_distance) element.score = matches[i].distance / query->unit;
            zset_insert(result, hash_bytes(element.member), element);
        }
        zset_key_store(query->call, query->call->argv[query->destination], result,
                       query->syntax == SYNTAX_RADIUS ? "georadiusstore" : "geosearchstore");
        /* What ANY or COUNT picks, and the last digit of a distance, differ between servers. */
        effects_rebuild(query->call, query->call->argv[query->destination]);
    } else {
        reply_array(query->call->reply, count);
        for (size_t i = 0; i < count; i++) reply_match(query, &matches[i]);
    }
    buffer_free(&query->matches);
}

static bool open_query(struct query *query, struct call *call, enum syntax syntax) {
    bool stores = syntax == SYNTAX_SEARCH_STORE;
    struct key key;
    if (!key_read(&key, call, call->argv[stores ? 2 : 1], TYPE_ZSET)) return false;
    *query = (struct query){call, syntax, key.entry, .destination = stores ? 1 : 0};
    return true;
}

static void geosearch(struct call *call) {
    struct query query;
    if (open_query(&query, call, SYNTAX_SEARCH)) run(&query, 2);
}

static void geosearchstore(struct call *call) {
    struct query query;
    if (open_query(&query, call, SYNTAX_SEARCH_STORE)) run(&query, 3);
}

static enum syntax radius_syntax(const struct call *call) {
    return call->command->flags & COMMAND_WRITE ? SYNTAX_RADIUS : SYNTAX_RADIUS_READ_ONLY;
}

static void georadius(struct call *call) {
    struct query query;
    if (open_query(&query, call, radius_syntax(call)) && read_point(&query, 2) &&
        read_circle(&query, 4))
        run(&query, RADIUS_OPTIONS);
}

static void georadiusbymember(struct call *call) {
    struct query query;
    if (!open_query(&query, call, radius_syntax(call)) || !read_member(&query, 2)) return;
    query.has_shape = true; /* Redis does not read the radius if the key is missing */
    if (!query.source || read_circle(&query, 3)) run(&query, RADIUS_BY_MEMBER_OPTIONS);
}

/* Only the last destination is written. No other option takes a word as its argument. */
static bool visit_destination(const struct bytes *argv, size_t argc, size_t index,
                              struct key_visitor *visitor) {
    size_t destination = 0;
    for (; index + 1 < argc; index++)
        if (is_store_option(argv[index])) destination = ++index;
    if (destination) visitor->visit(visitor, destination, KEY_OW | KEY_UPDATE);
    return false;
}

static bool radius_keys(const struct bytes *argv, size_t argc, struct key_visitor *visitor) {
    return visit_destination(argv, argc, RADIUS_OPTIONS, visitor);
}

static bool by_member_keys(const struct bytes *argv, size_t argc, struct key_visitor *visitor) {
    return visit_destination(argv, argc, RADIUS_BY_MEMBER_OPTIONS, visitor);
}

#define READS(index) KEY_AT(index, KEY_RO | KEY_ACCESS)
#define UNIT "<M|KM|FT|MI>"
#define AREA                                                                   \
    "<FROMMEMBER member|FROMLONLAT longitude latitude> <BYRADIUS radius " UNIT \
    "|BYBOX width height " UNIT ">"
#define CHOICE " [ASC|DESC] [COUNT count [ANY]]"
#define DETAILS " [WITHCOORD] [WITHDIST] [WITHHASH]"
#define STORING " [STORE key|STOREDIST key]"
#define STORES_FROM(start) \
    KEY_SPECS({KEY_OW | KEY_UPDATE, start, "STORE"}, {KEY_OW | KEY_UPDATE, start, "STOREDIST"})

/* clang-format off */
static const struct command rows[] = {
    {"georadius", georadius, -6, COMMAND_WRITE | COMMAND_DENYOOM, {READS(1)},
     "key longitude latitude radius " UNIT CHOICE DETAILS STORING,
     "The older form of GEOSEARCH with FROMLONLAT and BYRADIUS.", "3.2.0",
     .more_keys = radius_keys, .more_key_specs = STORES_FROM(RADIUS_OPTIONS)},
    {"georadius_ro", georadius, -6, COMMAND_READONLY, {READS(1)},
     "key longitude latitude radius " UNIT CHOICE DETAILS,
     "GEORADIUS without its options to store.", "3.2.10"},
    {"georadiusbymember", georadiusbymember, -5, COMMAND_WRITE | COMMAND_DENYOOM, {READS(1)},
     "key member radius " UNIT CHOICE DETAILS STORING,
     "The older form of GEOSEARCH with FROMMEMBER and BYRADIUS.", "3.2.0",
     .more_keys = by_member_keys, .more_key_specs = STORES_FROM(RADIUS_BY_MEMBER_OPTIONS)},
    {"georadiusbymember_ro", georadiusbymember, -5, COMMAND_READONLY, {READS(1)},
     "key member radius " UNIT CHOICE DETAILS,
     "GEORADIUSBYMEMBER without its options to store.", "3.2.10"},
    {"geosearch", geosearch, -7, COMMAND_READONLY, {READS(1)},
     "key " AREA CHOICE DETAILS, "Lists the places in a circle or a box.", "6.2.0"},
    {"geosearchstore", geosearchstore, -8, COMMAND_WRITE | COMMAND_DENYOOM,
     {KEY_AT(1, KEY_OW | KEY_UPDATE), READS(2)},
     "destination source " AREA CHOICE " [STOREDIST]",
     "Replaces a key with the places that GEOSEARCH would list.", "6.2.0"},
};
/* clang-format on */

COMMAND_FAMILY(geo_search_commands, "geo", CATEGORY_GEO, rows);
