#include "cluster/migration/migrator.h"

#include <stdlib.h>
#include <unistd.h>

#include "cluster/migration/migration.h"
#include "core/base/clock.h"
#include "shards/blocking.h"
#include "shards/thread.h"

enum { PAUSE_POLL_MICROSECONDS = 5000 };

struct migrator {
    struct engine *engine;
    struct couriers couriers;

    /* For whoever holds the hub. */
    uint64_t last_number;
    const struct migration *finished; /* while its caller is being answered */

    /* The thread's own. */
    struct migration *current;
    bool goes_on, is_paused;

    pthread_mutex_t lock;
    pthread_cond_t changed;
    struct link queue;
    pthread_t thread;
    bool has_thread, is_stopping;
};

static void hold_writes(void *context, struct call *call) {
    (void)call;
    struct migrator *migrator = context;
    struct engine *engine = migrator->engine;
    const struct migration *migration = migrator->current;
    engine->throttled_slot =
        engine->slot_map ? slot_of_key(migration->argv[migration->first_key]) : SLOT_NONE;
    engine_throttle(engine, THROTTLE_FOR_MIGRATION, true);
}

static void pack(void *context, struct call *call) {
    struct migrator *migrator = context;
    migrator->goes_on = migration_pack(migrator->current, call);
}

static void finish(void *context, struct call *call) {
    struct migrator *migrator = context;
    struct engine *engine = migrator->engine;
    /* Whoever paused the server counts on the data to stay as it is, and a load may be about to
     * bring the keys back. */
    migrator->is_paused = migrator->goes_on && (call->now < engine->pause.writes_until ||
                                                engine->gate.errors[GATE_LOADING][0]);
    if (migrator->is_paused) return;
    if (migrator->goes_on) migration_finish(migrator->current, call);
    engine_throttle(engine, THROTTLE_FOR_MIGRATION, false);
    migrator->finished = migrator->current;
    blocking_poke(execution_of(call));
    migrator->finished = NULL;
}

static bool is_stopping(struct migrator *migrator) {
    pthread_mutex_lock(&migrator->lock);
    bool result = migrator->is_stopping;
    pthread_mutex_unlock(&migrator->lock);
    return result;
}

static void carry_out(struct migrator *migrator) {
    migrator->goes_on = migration_greet(migrator->current, &migrator->couriers);
    if (migrator->goes_on) {
        task_run(migrator->engine, hold_writes, migrator);
        task_run(migrator->engine, pack, migrator);
    }
    if (migrator->goes_on) migration_send(migrator->current);
    while (!is_stopping(migrator)) {
        task_run(migrator->engine, finish, migrator);
        if (!migrator->is_paused) return;
        usleep(PAUSE_POLL_MICROSECONDS);
    }
}

static void rest(struct migrator *migrator) {
    int patience = couriers_retire(&migrator->couriers);
    thread_wait_until(&migrator->changed, &migrator->lock,
                      patience < 0 ? INT64_MAX : clock_steady() + patience);
}

static void *run(void *context) {
    struct migrator *migrator = context;
    pthread_mutex_lock(&migrator->lock);
    while (!migrator->is_stopping) {
        if (link_is_alone(&migrator->queue)) {
            rest(migrator);
            continue;
        }
        migrator->current = LINK_OWNER(migrator->queue.next, struct migration, link);
        link_remove(&migrator->current->link);
        pthread_mutex_unlock(&migrator->lock);
        carry_out(migrator);
        migration_free(migrator->current);
        (void)couriers_retire(&migrator->couriers);
        pthread_mutex_lock(&migrator->lock);
    }
    pthread_mutex_unlock(&migrator->lock);
    return NULL;
}

/* Starts the thread if need be, and gives it the migration unless that is NULL. */
static bool call_thread(struct migrator *migrator, struct migration *migration) {
    pthread_mutex_lock(&migrator->lock);
    if (!migrator->has_thread && !migrator->is_stopping)
        migrator->has_thread = thread_start(&migrator->thread, "migrator", run, migrator) == 0;
    bool is_there = migrator->has_thread;
    if (is_there && migration) link_append(&migrator->queue, &migration->link);
    pthread_cond_signal(&migrator->changed);
    pthread_mutex_unlock(&migrator->lock);
    return is_there;
}

static void migrate_at_once(struct migrator *migrator, struct migration *migration,
                            struct call *call) {
    if (migration_greet(migration, &migrator->couriers) && migration_pack(migration, call)) {
        migration_send(migration);
        migration_finish(migration, call);
    }
    buffer_append(call->reply->output, buffer_bytes(&migration->outcome));
    migration_free(migration);
    (void)call_thread(migrator, NULL); /* to close the connection in time */
}

/* It is run again whenever waiters are poked, and for CLIENT UNBLOCK. */
static void answer(const struct migrator *migrator, struct call *call) {
    if (migrator->finished && migrator->finished->number == call->mark)
        buffer_append(call->reply->output, buffer_bytes(&migrator->finished->outcome));
    else if (!call_block(call, &(struct block_request){0}))
        reply_error(call->reply, "UNBLOCKED the migration goes on, and its outcome is not known");
}

static void migrate_command(struct call *call) {
    struct migrator *migrator = call->command->context;
    if (call->mark) {
        answer(migrator, call);
        return;
    }
    struct migration *migration = migration_create(call);
    if (!migration) return;
    uint64_t number = migration->number = ++migrator->last_number;
    if (call->nesting != NOT_NESTED || call->is_from_source || !call_thread(migrator, migration))
        migrate_at_once(migrator, migration, call);
    else
        call_block(call, &(struct block_request){.mark = number});
}

struct migrator *migrator_create(struct engine *engine, struct tls *tls) {
    struct migrator *migrator = memory_reallocate_uncounted(NULL, sizeof *migrator);
    *migrator = (struct migrator){
        .engine = engine, .lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};
    couriers_init(&migrator->couriers, tls);
    link_init(&migrator->queue);
    return migrator;
}

void migrator_stop(struct migrator *migrator) {
    pthread_mutex_lock(&migrator->lock);
    migrator->is_stopping = true;
    pthread_cond_signal(&migrator->changed);
    pthread_mutex_unlock(&migrator->lock);
    couriers_stop(&migrator->couriers);
    if (migrator->has_thread) pthread_join(migrator->thread, NULL);
}

void migrator_free(struct migrator *migrator) {
    FOR_EACH_LINK (link, &migrator->queue) migration_free(LINK_OWNER(link, struct migration, link));
    couriers_free(&migrator->couriers);
    free(migrator);
}

size_t migrator_count_idle_connections(struct migrator *migrator) {
    return couriers_count_idle(&migrator->couriers);
}

static unsigned migrate_needs(const struct scripts *scripts, const struct bytes *argv,
                              size_t argc) {
    (void)scripts;
    (void)argv;
    (void)argc;
    return NEEDS_EVERYTHING | NEEDS_TO_BLOCK;
}

/* clang-format off */
static const struct command rows[] = {
    {"migrate", migrate_command, -6, COMMAND_WRITE, {{0}},
     "host port key|\"\" destination-db timeout [COPY] [REPLACE] "
     "[AUTH password|AUTH2 username password] [KEYS key [key ...]]",
     "Moves keys to another server.", "2.6.0", .categories = CATEGORY_DANGEROUS,
     .scope = SCOPE_HUB, .traits = TRAIT_MOVES_KEYS, .needs = migrate_needs,
     .more_keys = migration_visit_keys, .is_secret = migration_is_secret,
     .more_key_specs = KEY_SPECS(
         {KEY_RW | KEY_ACCESS | KEY_DELETE, 3},
         {KEY_RW | KEY_ACCESS | KEY_DELETE, -2, "KEYS", -1, .may_miss = true})},
};
/* clang-format on */

COMMAND_FAMILY(migrate_commands, "generic", CATEGORY_KEYSPACE, rows);
