/* When the `tls-*` options take effect. The main thread before the reactors run, and handlers in
 * SCOPE_SERVER. */
#pragma once

#include "server/server.h"

/* Gives server->tls its first credentials, if TLS is on. Returns false with the cause in `error`.
 */
bool tls_options_start(struct server *server, struct buffer *error);

/* Whether the name and value pairs of a CONFIG SET ask for the files to be read again. An option
 * that is set to the value it has does, as the file behind it may be new. */
bool tls_options_ask_for_reload(const struct bytes *pairs, size_t count);

/* A change takes two steps, so that another option can still fail in between. The first returns
 * NULL, or the name of the option at fault with the cause in `error`. Its credentials, which are
 * NULL if the old ones stay, go to the second or to tls_credentials_free. */
const char *tls_options_prepare(struct tls_credentials **credentials, const struct config *config,
                                const struct config *previous, bool reloads, struct buffer *error);
void tls_options_install(struct server *server, struct tls_credentials *credentials);
