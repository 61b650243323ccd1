/* Clients that wait for a key.
 *
 * A waiter stands in the queue of each of its keys, on that key's shard. It is served by running
 * its command again, right after the job that changed the key. A timeout or a disconnect is a job
 * too, on the same shards, so the tickets decide every race, and exactly one outcome happens.
 *
 * Serving may take more shards than the changed key's: the waiter's other keys, and those of
 * whoever waits for the list that BLMOVE pushes to. A batch that may bring this about runs with
 * every shard (see interest.h). If one does so unforeseen, as when a key expires, the key stays
 * ready until the next batch that has them all, which its shard then asks for. */
#pragma once

#include "core/base/link.h"
#include "shards/execute.h"

struct waiter {
    /* Fixed by the origin. */
    struct session *session;
    const struct command *command;
    struct shard_set shards;
    bool is_far, is_muted;
    uint16_t slot, job_flags;
    size_t key_count;
    struct bytes *keys; /* all that the command declares */

    /* Fixed by the command's job, if it blocks. */
    bool has_blocked;
    int64_t deadline;
    uint64_t mark, second_mark;
    struct bytes *argv;
    size_t argc;
    unsigned database;
    enum value_type type;
    bool minds_deletion, is_tracked;

    /* For whoever holds its shards. */
    struct waiter_place *places; /* NULL once it is answered */
    size_t place_count;
    uint64_t nanoseconds; /* that its command has run so far */

    /* The origin's own. */
    bool is_settled, has_timer;
    uint32_t timer;
};

/* The origin's thread, before it routes a command that may block. It sets session->waiter. */
void blocking_prepare(struct session *session, const struct command *command,
                      const struct bytes *keys, size_t key_count, const struct shard_set *shards);

/* The origin's thread, once the session's jobs are answered. Returns whether it is still blocked;
 * if not, the waiter is gone. */
bool blocking_review(struct session *session);

/* The origin's thread: a blocked session whose deadline is past, or NULL. */
struct session *blocking_take_overdue(struct origin *origin);

/* In SCOPE_SERVER: whether the session waits for a key or for the end of a pause. */
bool blocking_holds(const struct session *session);

/* The rest need the waiter's shards held. */

void blocking_block(struct call *call, const struct block_request *request);

/* Takes it out of its queues. Returns false if it was answered before. */
bool blocking_withdraw(struct waiter *waiter);

/* Withdraws it and sends it this reply. Returns false if it was answered before. */
bool blocking_answer(struct waiter *waiter, struct journal *journal, struct bytes reply);

/* Writes the reply that a waiter gets when its time is up. `call` is the job that ends its wait. */
void blocking_reply_to_timeout(const struct call *call, const struct waiter *waiter,
                               struct reply *reply);

/* With the hub held: runs the commands again that wait for no key. */
void blocking_poke(struct execution *execution);

/* Serves the waiters of the keys that are ready in the execution's journal. */
void blocking_serve(struct execution *execution);

/* With everything held: makes the keys ready again that the shard could not serve alone. */
void blocking_adopt_stalled(struct execution *execution, struct shard *shard);

/* Once no waiter is left: a draining server sends no batch for such keys. */
void blocking_drop_stalled(struct shard *shard);
