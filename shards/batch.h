/* The commands that one origin gathered in one go, split by the shards that run them.
 *
 * The origin builds a batch and publishes it. From then on each part belongs to whoever holds its
 * shard, and the late part to whoever holds all the lent shards. When the last of them has
 * finished, all of it is the origin's again.
 *
 * In the one history, a batch's ordinary jobs come first, in the order they were added, and then
 * its late ones. A serial batch is one whose jobs all run in that order on one thread, with the hub
 * and all its shards lent. */
#pragma once

#include <stdatomic.h>

#include "core/base/arena.h"
#include "core/base/memory.h"
#include "core/commands/command.h"
#include "net/chunk.h"
#include "shards/shard_set.h"

struct transaction;

enum {
    JOB_PIECE = 1 << 0, /* one of the independent parts of a command */
    JOB_FIRST_PIECE = 1 << 1,
    JOB_CANCELLED = 1 << 2,   /* its client was killed at an earlier ticket */
    JOB_OVERFLOWED = 1 << 3,  /* its reply was dropped at the client's output limit */
    JOB_OWNS_CLIENT = 1 << 4, /* these four are fields of struct call */
    JOB_LEAVES_NO_TRACE = 1 << 5,
    JOB_TRACKED = 1 << 6,
    JOB_FROM_SOURCE = 1 << 7,
    JOB_LAST_PIECE = 1 << 8,
    JOB_ASKING = 1 << 9,
    JOB_READS_REPLICAS = 1 << 10, /* READONLY */
    JOB_IS_SECURE = 1 << 11,      /* its client came over TLS */
};

/* A job's place in its batch. The shards' own work comes before and after all jobs. */
#define SEQUENCE_BEFORE 0U
#define SEQUENCE_FIRST 1U
#define SEQUENCE_LATE 0x80000000U
#define SEQUENCE_AFTER UINT32_MAX

struct job {
    const struct command *command;
    const struct bytes *argv;
    struct session *session;
    void *attachment; /* see struct call; for a piece, its struct whole_request */
    size_t reply_end; /* in the part's output, once it has run */
    uint32_t argc, sequence;
    uint32_t keys_end; /* in the part's keys */
    uint16_t database;
    uint16_t home; /* the shard of argv[1], or NO_SHARD */
    uint16_t flags;
    uint16_t slot; /* of all its keys, in cluster mode */
    uint8_t protocol;
};

struct whole_request {
    const struct bytes *argv;
    size_t argc;
    uint64_t nanoseconds; /* see meter.c */
    bool is_timed;
};

/* A key that a job is expected to open, so that it can be loaded beforehand. */
struct job_key {
    const struct bytes *name;
    uint64_t hash; /* 0 until the thread that runs the job sets it */
    uint32_t job;
    uint16_t shard, database;
};

struct part {
    _Alignas(MEMORY_LINE) struct buffer jobs; /* of struct job */
    struct buffer keys;                       /* of struct job_key */
    struct buffer output;
    struct buffer effects;     /* see effect.h */
    struct buffer events;      /* see journal.h */
    struct buffer piece_times; /* see meter.c */
    /* How far each has been worked through. */
    size_t jobs_run, jobs_delivered, bytes_delivered, events_taken;
    size_t session_start; /* in the output, of the replies in a row that are for one client */
    size_t output_guess; /* the room that it should start with, if its last was too large to keep */
    bool has_prefetch_hooks;
};

static inline struct job *part_jobs(const struct part *part) {
    return (struct job *)part->jobs.data;
}

static inline size_t part_job_count(const struct part *part) {
    return part->jobs.length / sizeof(struct job);
}

static inline size_t part_key_count(const struct part *part) {
    return part->keys.length / sizeof(struct job_key);
}

/* Where a client's next replies come from. */
struct delivery {
    struct session *session;
    uint32_t count;  /* jobs in a row; pieces; or for SOURCE_ORIGIN, bytes */
    uint16_t source; /* a shard, the hub, or one of these: */
    uint8_t join;
    bool is_muted;
};

enum { SOURCE_ORIGIN = UINT16_MAX, SOURCE_LATE = UINT16_MAX - 1, SOURCE_PIECES = UINT16_MAX - 2 };

struct batch {
    struct origin *origin;
    uint64_t number; /* among the origin's batches */
    uint64_t ticket; /* 0 for one that holds only the origin's own replies */
    int64_t time;
    bool is_short_of_memory; /* decided once, when it was opened */
    unsigned interests;      /* as of its ticket: see interest.h */
    uint64_t commit_number;  /* see commit.h */
    bool is_serial;
    bool may_write, may_wake; /* as some job's row says */
    bool may_wake_any;        /* through a key that is not listed in a part */
    bool may_run_long;
    bool has_heavy_jobs; /* each is worth waking a reactor for */

    struct shard_set shards; /* every shard that takes part, and the hub if it does */
    struct shard_set lent;   /* those that the late part needs */
    struct part *parts;      /* one for each shard of the engine, and one for the hub */
    struct buffer sources;   /* of uint16_t: the part of each ordinary job, in order */
    struct part late;

    /* Only the origin changes these. */
    size_t load, input_bytes;
    struct batch_master {
        struct session *session; /* NULL unless its commands are a master's */
        uint64_t offset;         /* after the last of them */
    } master;
    bool has_pieces;
    struct arena arena;
    struct buffer chunks;     /* that the arguments point into */
    struct buffer deliveries; /* for the ordinary jobs, in order */
    struct buffer late_deliveries;
    struct buffer transactions;   /* that its jobs run */
    struct buffer origin_replies; /* made at once, for the ordinary deliveries */
    struct buffer late_origin_replies;

    /* See shard.c. */
    _Alignas(MEMORY_LINE) atomic_uint absent_lenders;
    atomic_uint unfinished;
};

struct batch *batch_create(struct origin *origin, unsigned shard_count);
void batch_free(struct batch *batch, unsigned shard_count);

/* Makes it empty again, and releases its input. */
void batch_reset(struct batch *batch, unsigned shard_count);

void batch_retain_chunk(struct batch *batch, struct chunk *chunk);
void batch_adopt_transaction(struct batch *batch, struct transaction *transaction);

/* A place among the deliveries. Zeroed, it is the first. */
struct batch_cursor {
    size_t delivery;
    uint32_t jobs_before;
};

/* Whether two sequence numbers, the smaller first, are one job or pieces of one command. Any thread
 * that works on the batch, with numbers that never go back. */
bool batch_is_one_command(const struct batch *batch, struct batch_cursor *cursor, uint32_t first,
                          uint32_t second);

static inline const uint16_t *batch_sources(const struct batch *batch) {
    return (const uint16_t *)batch->sources.data;
}

/* The ordinary ones. */
static inline size_t batch_job_count(const struct batch *batch) {
    return batch->sources.length / sizeof(uint16_t);
}

static inline bool batch_has_ticket(const struct batch *batch) {
    return shard_set_next(&batch->shards, 0) != NO_SHARD;
}

static inline void batch_make_serial(struct batch *batch, const struct shard_set *shards) {
    batch->is_serial = true;
    shard_set_merge(&batch->lent, shards);
}
