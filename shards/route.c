#include "shards/route.h"

#include "shards/blocking.h"
#include "shards/origin.h"
#include "shards/redirect.h"

const struct bytes route_no_arguments[2] = {{"", 0}, {"", 0}};

struct found_key {
    uint32_t index, shard;
};

struct key_finder {
    struct key_visitor visitor;
    const struct engine *engine;
    const struct bytes *argv;
    struct buffer *keys; /* of struct found_key */
    unsigned slot;
};

/* Once one of a client's commands is late, so are those that follow it in the batch. */
static inline bool is_late(const struct session *session, const struct batch *batch) {
    return session->late_batch == batch->number;
}

static inline uint32_t next_sequence(const struct session *session, const struct batch *batch) {
    return is_late(session, batch) ? SEQUENCE_LATE + (uint32_t)part_job_count(&batch->late)
                                   : SEQUENCE_FIRST + (uint32_t)batch_job_count(batch);
}

/* Before the jobs that it is for. */
static inline void add_delivery(struct session *session, struct batch *batch, unsigned source,
                                size_t count, enum command_join join) {
    struct buffer *list = is_late(session, batch) ? &batch->late_deliveries : &batch->deliveries;
    session->last_batch = batch->number;
    if (list->length && source != SOURCE_PIECES) {
        struct delivery *last = (struct delivery *)(list->data + list->length) - 1;
        if (last->session == session && last->source == source &&
            last->is_muted == session->is_muted && count <= UINT32_MAX - last->count) {
            last->count += (uint32_t)count;
            return;
        }
    }
    *(struct delivery *)buffer_push(list, sizeof(struct delivery)) = (struct delivery){
        session, (uint32_t)count, (uint16_t)source, (uint8_t)join, session->is_muted};
}

struct reply route_begin_reply(struct session *session) {
    session->origin->reply.length = 0;
    return (struct reply){&session->origin->reply, session->client.protocol};
}

void route_finish_reply(struct session *session, struct batch *batch) {
    struct bytes reply = buffer_bytes(&session->origin->reply);
    if (session->is_muted) return;
    if (session_is_answered(session)) {
        session_write(session, reply);
        session_check_output(session);
        return;
    }
    buffer_append(is_late(session, batch) ? &batch->late_origin_replies : &batch->origin_replies,
                  reply);
    for (size_t left = reply.length, step; left > 0; left -= step) {
        step = left < UINT32_MAX ? left : UINT32_MAX;
        add_delivery(session, batch, SOURCE_ORIGIN, step, JOIN_NONE);
        batch->load++;
    }
}

static inline void add_key(const struct routed *request, struct part *part, size_t index,
                           unsigned shard) {
    *(struct job_key *)buffer_push(&part->keys, sizeof(struct job_key)) = (struct job_key){
        .name = &request->argv[index],
        .job = (uint32_t)part_job_count(part),
        .shard = (uint16_t)shard,
        .database = (uint16_t)request->session->client.database,
    };
    request->batch->load++;
}

static inline struct part *part_of(struct batch *batch, unsigned source) {
    return source == SOURCE_LATE ? &batch->late : &batch->parts[source];
}

/* After its keys. */
static inline __attribute__((always_inline)) struct job *add_job(const struct routed *request,
                                                                 unsigned source, unsigned home) {
    struct batch *batch = request->batch;
    struct session *session = request->session;
    const struct command *command = request->command;
    struct part *part = part_of(batch, source);
    uint32_t sequence = next_sequence(session, batch);
    struct job *job = buffer_push(&part->jobs, sizeof *job);
    *job = (struct job){
        .command = command,
        .argv = request->argv,
        .session = session,
        .attachment = request->attachment,
        .argc = (uint32_t)request->argc,
        .keys_end = (uint32_t)part_key_count(part),
        .sequence = sequence,
        .database = (uint16_t)session->client.database,
        .home = (uint16_t)home,
        .protocol = session->client.protocol,
        .flags = request->job_flags,
        .slot = request->slot,
    };
    if (source != SOURCE_LATE) {
        shard_set_add(&batch->shards, source);
        *(uint16_t *)buffer_push(&batch->sources, sizeof(uint16_t)) = (uint16_t)source;
    }
    part->has_prefetch_hooks |= command->prefetch != NULL;
    batch->may_write |= command->may_write;
    batch->may_wake |= command->may_wake;
    return job;
}

static struct whole_request *request_whole(const struct routed *request) {
    struct whole_request *whole = arena_allocate(&request->batch->arena, sizeof *whole);
    *whole = (struct whole_request){request->argv, request->argc};
    request->batch->has_pieces = true;
    return whole;
}

static unsigned piece_flags(size_t index, size_t count) {
    return JOB_PIECE | (index == 0 ? JOB_FIRST_PIECE : 0) |
           (index + 1 == count ? JOB_LAST_PIECE : 0);
}

static void split_by_key(const struct routed *request, const struct found_key *keys, size_t count) {
    add_delivery(request->session, request->batch, SOURCE_PIECES, count, request->command->join);
    for (size_t i = 0; i < count; i++) {
        add_key(request, &request->batch->parts[keys[i].shard], keys[i].index, keys[i].shard);
        struct job *job = add_job(request, keys[i].shard, keys[i].shard);
        job->argv += keys[i].index - 1;
        job->argc = 1U + request->command->keys[0].step;
        job->flags |= piece_flags(i, count);
    }
}

static void split_by_shard(const struct routed *request) {
    unsigned count = request->session->origin->engine->shard_count;
    add_delivery(request->session, request->batch, SOURCE_PIECES, count, request->command->join);
    for (unsigned shard = 0; shard < count; shard++)
        add_job(request, shard, NO_SHARD)->flags |= piece_flags(shard, count);
    request->batch->load += count;
}

/* One job: on a shard, on the hub, or for SOURCE_LATE with the shards that are lent. */
static void add_whole(const struct routed *request, const struct found_key *keys, size_t count,
                      unsigned source) {
    struct batch *batch = request->batch;
    if (source == SOURCE_LATE) request->session->late_batch = batch->number;
    add_delivery(request->session, batch, source, 1, JOIN_NONE);
    for (size_t i = 0; i < count; i++)
        add_key(request, part_of(batch, source), keys[i].index, keys[i].shard);
    add_job(request, source, count && keys[0].index == 1 ? keys[0].shard : NO_SHARD);
    batch->load += count == 0;
}

static void find_key(struct key_visitor *visitor, size_t index, unsigned use) {
    (void)use;
    struct key_finder *finder = (struct key_finder *)visitor;
    unsigned slot = engine_slot_of(finder->engine, finder->argv[index]);
    finder->slot = slot_join(finder->slot, slot);
    *(struct found_key *)buffer_push(finder->keys, sizeof(struct found_key)) =
        (struct found_key){(uint32_t)index, finder->engine->shard_of_slot[slot]};
}

/* It leaves the keys in the origin's scratch buffer. */
void route_add_needs(struct route_needs *needs, struct origin *origin,
                     const struct command *command, const struct bytes *argv, size_t argc) {
    struct key_finder finder = {{find_key}, origin->engine, argv, &origin->scratch, needs->slot};
    origin->scratch.length = 0;
    enum command_scope scope = command->scope;
    if (scope == SCOPE_KEYS)
        needs->all_shards |= command_visit_keys(command, argv, argc, &finder.visitor);
    else if (origin->engine->slot_map)
        finder.slot = redirect_slot(finder.slot, command, argv, argc);
    needs->slot = finder.slot;
    needs->all_shards |=
        scope == SCOPE_EACH_SHARD || scope == SCOPE_ALL_SHARDS || scope == SCOPE_SERVER;
    needs->hub |= scope == SCOPE_HUB || scope == SCOPE_SERVER;
    const struct found_key *keys = (const struct found_key *)origin->scratch.data;
    for (size_t i = 0; i < origin->scratch.length / sizeof *keys; i++)
        shard_set_add(&needs->shards, keys[i].shard);
}

static void prepare_to_block(struct routed *request, const struct found_key *keys, size_t count,
                             const struct shard_set *shards) {
    struct bytes *names = arena_allocate(&request->batch->arena, (count + 1) * sizeof *names);
    for (size_t i = 0; i < count; i++) names[i] = request->argv[keys[i].index];
    blocking_prepare(request->session, request->command, names, count, shards);
    request->session->waiter->slot = request->slot;
    request->session->waiter->job_flags = request->job_flags;
    request->attachment = request->session->waiter;
    request->session->must_wait = true;
}

static void add_late(const struct routed *request, const struct found_key *keys, size_t count,
                     const struct route_needs *needs) {
    struct batch *batch = request->batch;
    const struct engine *engine = request->session->origin->engine;
    shard_set_merge(&batch->lent, needs->all_shards ? &engine->all_shards : &needs->shards);
    batch->is_serial |= needs->hub;
    add_whole(request, keys, count, SOURCE_LATE);
}

void route_request(struct routed *request, const struct route_needs *given) {
    const struct command *command = request->command;
    struct session *session = request->session;
    struct origin *origin = session->origin;
    struct route_needs needs = *given;
    route_add_needs(&needs, origin, command, request->argv, request->argc);
    const struct found_key *keys = (const struct found_key *)origin->scratch.data;
    size_t count = origin->scratch.length / sizeof *keys;
    request->slot = (uint16_t)needs.slot;
    if (needs.may_block && (count || command->scope == SCOPE_HUB))
        prepare_to_block(request, keys, count, &needs.shards);
    /* Its keys are not all in the part's list. */
    request->batch->may_wake_any |=
        command->may_wake && (needs.all_shards || command->traits & TRAIT_RUNS_QUEUE);

    if (!needs.hub && shard_set_next(&needs.shards, 0) == NO_SHARD)
        shard_set_add(&needs.shards, origin->index);
    unsigned first = shard_set_next(&needs.shards, 0);
    bool is_spread =
        first != NO_SHARD && (needs.hub || shard_set_next(&needs.shards, first + 1) != NO_SHARD);
    bool may_split = command->join != JOIN_NONE && !is_late(session, request->batch);
    if (may_split && command->scope == SCOPE_EACH_SHARD) {
        request->attachment = request_whole(request);
        split_by_shard(request);
    } else if (may_split && is_spread && !needs.all_shards && !origin->engine->slot_map &&
               (request->argc - 1) % command->keys[0].step == 0) {
        request->attachment = request_whole(request);
        split_by_key(request, keys, count);
    } else if (needs.all_shards || is_spread || is_late(session, request->batch)) {
        add_late(request, keys, count, &needs);
    } else {
        add_whole(request, keys, count, needs.hub ? origin->engine->shard_count : first);
    }
}

void route_plain(struct routed *request) {
    struct session *session = request->session;
    struct batch *batch = request->batch;
    const struct engine *engine = session->origin->engine;
    request->slot = (uint16_t)engine_slot_of(engine, request->argv[1]);
    unsigned shard = engine->shard_of_slot[request->slot];
    unsigned source = shard;
    if (UNLIKELY(is_late(session, batch))) {
        source = SOURCE_LATE;
        shard_set_add(&batch->lent, shard);
    }
    add_delivery(session, batch, source, 1, JOIN_NONE);
    add_key(request, part_of(batch, source), 1, shard);
    add_job(request, source, shard);
}
