#include "server/shutdown.h"

#include <unistd.h>

#include "persist/aof/aof.h"
#include "persist/saver.h"
#include "server/log.h"
#include "server/server.h"
#include "server/supervisor.h"
#include "shards/origin.h"
#include "shards/session.h"

/* `options` are ON_SIGNAL_ bits. */
static bool wants_save(const struct config *config, unsigned options) {
    return options & ON_SIGNAL_SAVE || (config->save.count && !(options & ON_SIGNAL_NOSAVE));
}

/* Stopping now would lose every write since `appendonly` was switched on. */
static bool is_creating_aof(struct aof *aof) {
    struct aof_status status = aof_status(aof);
    return status.lacks_base && status.is_rewriting;
}

/* Returns false if the server must go on. Data that is only partly loaded is never saved. */
static bool decide(struct call *call, unsigned options) {
    struct server *server = call->server;
    struct gate *gate = &server->engine->gate;
    if (gate->errors[GATE_STOPPING][0]) return true;
    if (!(options & ON_SIGNAL_FORCE) && !gate->errors[GATE_LOADING][0] &&
        is_creating_aof(server->aof)) {
        log_write(LOG_LEVEL_WARNING, "Writing initial AOF, can't exit");
        supervisor_note_saving(server->supervisor, false);
        return false;
    }
    if (wants_save(call->config, options) && !gate->errors[GATE_LOADING][0]) {
        log_write(LOG_LEVEL_NOTICE, "Saving the final RDB snapshot before exiting");
        supervisor_note_saving(server->supervisor, true);
        if (!saver_save_at_shutdown(server->saver, call)) {
            bool is_forced = options & ON_SIGNAL_FORCE;
            log_write(LOG_LEVEL_WARNING, "Error trying to save the DB, %s",
                      is_forced ? "exiting anyway" : "can't exit");
            supervisor_note_saving(server->supervisor, is_forced);
            if (!is_forced) return false;
        }
    }
    atomic_store(&server->shutdown.is_hasty, options & ON_SIGNAL_NOW);
    gate_set(gate, GATE_STOPPING, "ERR The server is shutting down");
    saver_stop(server->saver);
    kill(getpid(), SHUTDOWN_SIGNAL);
    return true;
}

static unsigned options_for(const struct config *config, const struct shutdown_signal *signal) {
    return signal->number == SIGINT ? config->shutdown_on_sigint : config->shutdown_on_sigterm;
}

static void decide_on_signal(struct task *task, struct call *call) {
    decide(call, options_for(call->config, (struct shutdown_signal *)task));
}

void shutdown_init(struct shutdown *shutdown, const struct config *config) {
    *shutdown = (struct shutdown){{{decide_on_signal}, SIGINT}, {{decide_on_signal}, SIGTERM}};
    shutdown_reconfigure(shutdown, config);
}

void shutdown_reconfigure(struct shutdown *shutdown, const struct config *config) {
    struct shutdown_signal *signals[] = {&shutdown->interrupt, &shutdown->terminate};
    for (size_t i = 0; i < COUNT_OF(signals); i++) {
        unsigned options = options_for(config, signals[i]);
        atomic_store(&signals[i]->saves, wants_save(config, options));
        atomic_store(&signals[i]->is_hasty, options & ON_SIGNAL_NOW);
    }
}

/* A save waits for a busy script, as half a script must not be saved. Without one there is no need
 * for a ticket, and the script is stopped. */
void shutdown_await(struct shutdown *shutdown, struct engine *engine, const sigset_t *signals) {
    for (;;) {
        int received;
        CHECK(sigwait(signals, &received) == 0);
        if (received == SHUTDOWN_SIGNAL) return;
        if (received != SIGINT && received != SIGTERM) continue;
        log_write(LOG_LEVEL_NOTICE, "Received SIG%s, shutting down", sigabbrev_np(received));
        struct shutdown_signal *signal =
            received == SIGINT ? &shutdown->interrupt : &shutdown->terminate;
        atomic_store(&shutdown->is_hasty, atomic_load(&signal->is_hasty));
        const struct server *server = engine->server;
        if (!atomic_load(&signal->saves) && !is_creating_aof(server->aof)) return;
        /* Already now, as a SAVE may be under way that this one must wait for. */
        supervisor_note_saving(server->supervisor, true);
        task_post(engine, &signal->task);
    }
}

static void shutdown_command(struct call *call) {
    enum { SAVE = ON_SIGNAL_SAVE, NOSAVE = ON_SIGNAL_NOSAVE, ABORT = 16, UNKNOWN = 32 };
    static const char *const words[] = {"save", "nosave", "now", "force", "abort"}; /* by bit */
    unsigned given = 0;
    for (size_t i = 1; i < call->argc; i++) {
        unsigned word = 0;
        while (word < COUNT_OF(words) && !bytes_is(call->argv[i], words[word])) word++;
        given |= 1U << word;
    }
    bool is_busy = !call->reach; /* a script holds the shards */
    if (given & UNKNOWN || (given & ABORT && given != ABORT) || (given & SAVE && given & NOSAVE)) {
        reply_syntax_error(call->reply);
    } else if (given & ABORT) {
        reply_error(call->reply, "ERR No shutdown in progress.");
    } else if (is_busy && !(given & NOSAVE)) {
        reply_error(call->reply, "%s", session_of(call->client)->origin->busy_error);
    } else {
        log_write(LOG_LEVEL_NOTICE, "Shutting down at a client's request");
        if (is_busy) kill(getpid(), SHUTDOWN_SIGNAL);
        /* Otherwise there is no reply: the connection stays silent until the server closes it. */
        if (is_busy || decide(call, given))
            session_of(call->client)->is_stopped = true;
        else
            reply_error(call->reply, "ERR Errors trying to SHUTDOWN. Check logs.");
    }
}

/* clang-format off */
static const struct command rows[] = {
    {"shutdown", shutdown_command, -1,
     COMMAND_ADMIN | COMMAND_NOSCRIPT | COMMAND_LOADING | COMMAND_STALE | COMMAND_NO_MULTI |
     COMMAND_ALLOW_BUSY, {{0}}, "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
     "Saves the data as configured, and stops the server.", "1.0.0", .scope = SCOPE_SERVER,
     .traits = TRAIT_STOPS_SCRIPTS},
};
/* clang-format on */

COMMAND_FAMILY(shutdown_commands, "server", 0, rows);
