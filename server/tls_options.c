#include "server/tls_options.h"

#include "core/config/option.h"
#include "server/log.h"

/* Leaves `credentials` NULL unless TLS is on and `loads`. */
static const char *prepare(struct tls_credentials **credentials, const struct config *config,
                           bool loads, struct buffer *error) {
    *credentials = NULL;
    if (!tls_is_wanted(config)) return NULL;
    const char *culprit = tls_check(config, error);
    return culprit || !loads ? culprit : tls_credentials_load(credentials, config, error);
}

bool tls_options_start(struct server *server, struct buffer *error) {
    struct tls_credentials *credentials;
    if (prepare(&credentials, &server->config, true, error)) return false;
    tls_install(server->tls, credentials, &server->config);
    return true;
}

bool tls_options_ask_for_reload(const struct bytes *pairs, size_t count) {
    for (size_t i = 0; i < count; i += 2) {
        const struct option *option = option_find(pairs[i]);
        ptrdiff_t id = option - option_table;
        if (strncmp(option->name, "tls-", strlen("tls-")) == 0 && id != OPTION_ID_tls_port &&
            id != OPTION_ID_tls_replication && id != OPTION_ID_tls_cluster &&
            id != OPTION_ID_tls_auth_clients)
            return true;
    }
    return false;
}

const char *tls_options_prepare(struct tls_credentials **credentials, const struct config *config,
                                const struct config *previous, bool reloads, struct buffer *error) {
    struct buffer cause = {0};
    const char *culprit = prepare(credentials, config, reloads || !tls_is_wanted(previous), &cause);
    if (culprit) {
        log_write(LOG_LEVEL_WARNING, "Keeping the TLS configuration as it was: %s", cause.data);
        buffer_format(error, "Unable to update TLS configuration: %s", cause.data);
    }
    buffer_free(&cause);
    return culprit;
}

void tls_options_install(struct server *server, struct tls_credentials *credentials) {
    if (credentials) log_write(LOG_LEVEL_NOTICE, "Loaded the TLS certificates");
    tls_install(server->tls, credentials, &server->config);
}
