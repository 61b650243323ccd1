#include "core/commands/client.h"

#include <stdlib.h>

#include "core/acl/acl.h"
#include "core/base/memory.h"
#include "core/commands/transaction.h"

static void log_out(struct client *client) {
    if (client->is_source) return;
    client->user = client->acl->default_user;
    client->authenticated = acl_is_open(client->acl);
}

void client_init(struct client *client, uint64_t id, struct acl *acl) {
    *client = (struct client){.id = id, .protocol = 2, .acl = acl};
    log_out(client);
}

void client_end_transaction(struct client *client) {
    transaction_free(client->transaction);
    client->transaction = NULL;
}

void client_free(struct client *client) {
    if (client->extension) client->extension->release(client->extension);
    client_end_transaction(client);
    free(client->name);
    free(client->library_name);
    free(client->library_version);
}

void client_set_label(char **label, struct bytes text) {
    free(*label);
    *label = NULL;
    if (text.length == 0) return;
    *label = memory_reallocate_uncounted(NULL, text.length + 1);
    *(char *)mempcpy(*label, text.data, text.length) = '\0';
}

void client_reset(struct client *client) {
    client_end_transaction(client);
    transaction_unwatch(client);
    client_set_label(&client->name, BYTES(""));
    client->database = 0;
    client->protocol = 2;
    log_out(client);
    client->replies_are_off = client->no_touch = client->no_evict = false;
    client->skip_countdown = client->caching_countdown = client->asking_countdown = 0;
    client->reads_replicas = false;
}
