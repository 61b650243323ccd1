/* Users and command names as the configuration and the ACL file give them. */
#pragma once

#include "core/acl/users.h"
#include "server/server.h"

/* Main thread, before the reactors start. Renames the commands, and fills the empty set. On failure
 * `error` has the place and the cause. */
bool server_access_prepare(struct server *server, struct acl_users *users, struct buffer *error);

/* Main thread, once the reactors run and before any client is served. Takes the users. */
void server_access_start(struct server *server, struct acl_users users);

/* Whether one of the `enable-` options, which has this value, lets the caller through. */
bool server_access_is_enabled(const struct call *call, int setting);

/* ACL LOAD, SAVE and GENPASS; and MODULE. */
extern const struct command_family acl_file_commands, module_commands;
