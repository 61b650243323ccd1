#include "server/service.h"

#include "core/config/option.h"
#include "server/crash.h"
#include "server/daemon.h"
#include "server/log.h"
#include "server/placement.h"
#include "server/process.h"
#include "server/supervisor.h"
#include "server/title.h"

/* In the order of the option's words. */
enum { OOM_NO, OOM_YES, OOM_RELATIVE, OOM_ABSOLUTE };

static bool apply_oom_score(const struct config *config) {
    const struct oom_scores *scores = &config->oom_score_adj_values;
    int64_t score = config->replicaof.host[0] ? scores->replica : scores->master;
    if (config->oom_score_adj == OOM_NO) return process_restore_oom_score();
    return process_set_oom_score(score, config->oom_score_adj != OOM_ABSOLUTE);
}

static void try_oom_score(const struct config *config) {
    if (!apply_oom_score(config)) log_write(LOG_LEVEL_WARNING, "Cannot set oom_score_adj: %m");
}

/* All that cannot fail. */
static void follow(struct server *server, const struct config *config) {
    log_set_role(config->replicaof.host[0]);
    crash_enable_report(config->crash_log_enabled);
    title_update(config, server->config_file);
    supervisor_reconfigure(server->supervisor, config);
}

/* As in Redis, whose init scripts may count on the name. */
static void choose_pidfile(struct config *config) {
    struct buffer error = {0};
    if (!*config->pidfile)
        CHECK(option_set(&option_table[OPTION_ID_pidfile], config, BYTES("/var/run/redis.pid"),
                         &error));
}

bool service_prepare(struct server *server, int argc, char **argv) {
    struct config *config = &server->config;
    server->supervisor = supervisor_create(config);
    if (config->daemonize && !supervisor_is_present(server->supervisor)) {
        if (!*config->logfile && !config->syslog_enabled)
            log_write(LOG_LEVEL_WARNING, "In the background, the log is lost without 'logfile'");
        if (!daemon_begin(config->logfile)) return false;
        choose_pidfile(config);
    }
    crash_install();
    if (config->set_proc_title) title_init(argc, argv);
    follow(server, config);
    try_oom_score(config);
    placement_apply(config);
    if (config->disable_thp && process_decline_huge_pages())
        log_write(LOG_LEVEL_NOTICE, "Transparent huge pages are declined; see 'disable-thp'");
    return true;
}

const char *service_apply_config(struct server *server, const struct config *config,
                                 const struct config *previous, struct buffer *error) {
    if (!title_is_valid(config)) {
        buffer_format(error, "template format is invalid or contains unknown variables");
        return "proc-title-template";
    }
    /* A score that the kernel refused at the start must not fail every other change. */
    bool is_same_mode = config->oom_score_adj == previous->oom_score_adj;
    bool is_same =
        is_same_mode && memcmp(&config->oom_score_adj_values, &previous->oom_score_adj_values,
                               sizeof config->oom_score_adj_values) == 0;
    if (!is_same && !apply_oom_score(config)) {
        log_write(LOG_LEVEL_WARNING, "Cannot set oom_score_adj: %m");
        buffer_format(error, "Failed to set current oom_score_adj. Check server logs.");
        return is_same_mode ? "oom-score-adj-values" : "oom-score-adj";
    }
    follow(server, config);
    return NULL;
}

void service_undo_config(struct server *server, const struct config *previous) {
    follow(server, previous);
    try_oom_score(previous);
}

void service_follow_role(struct call *call) {
    follow(call->server, call->config);
    try_oom_score(call->config);
}
