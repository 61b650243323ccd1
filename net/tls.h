/* The certificates and rules that the `tls-*` options give. One `struct tls` serves the whole
 * process. Any thread may start connections from it while another installs new settings; a
 * connection keeps those that it began with. */
#pragma once

#include "core/base/buffer.h"
#include "core/config/config.h"

struct tls;
struct tls_credentials;

enum tls_role {
    TLS_CLIENT,          /* it shows the client certificate, and checks the server's */
    TLS_SERVER,          /* it asks for a certificate as `tls-auth-clients` says */
    TLS_SERVER_TO_NODES, /* it always demands one */
};

static inline bool tls_is_wanted(const struct config *config) {
    return config->tls_port || config->tls_replication || config->tls_cluster;
}

/* It has no credentials yet, and has not touched OpenSSL. */
struct tls *tls_create(void);
/* Connections may outlive it. */
void tls_free(struct tls *tls);

/* Returns NULL, or the name of an option that `config` needs and lacks, with why in `error`. */
const char *tls_check(const struct config *config, struct buffer *error);

/* Reads the files of a checked `config`. Returns NULL, or the name of the option at fault with the
 * cause in `error`, which quotes no value. */
const char *tls_credentials_load(struct tls_credentials **credentials, const struct config *config,
                                 struct buffer *error);
void tls_credentials_free(struct tls_credentials *credentials);

/* For new connections. It takes over `credentials`; NULL keeps the present ones. */
void tls_install(struct tls *tls, struct tls_credentials *credentials, const struct config *config);

/* For net/ alone: OpenSSL's state for a new connection, or NULL without credentials or memory. */
struct ssl_st *tls_begin(struct tls *tls, enum tls_role role);

/* For net/ alone: the root of the calling thread's OpenSSL errors, which it clears. */
const char *tls_take_error(void);
