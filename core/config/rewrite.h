/* The text work of CONFIG REWRITE. Any thread. */
#pragma once

#include "core/acl/users.h"
#include "core/config/loader.h"

/* `loader` has read `text`, and nothing else, with `keeps_trace`. Appends to `result` the text with
 * the fewest changes that make it give the `wanted` settings, and the users unless those have an
 * `aclfile`. Included files are left alone: what they get wrong is overridden at the end. A user
 * cannot be, so that fails, with the cause in the loader's `error`. */
bool config_rewrite(struct config_loader *loader, struct bytes text, const struct config *wanted,
                    const struct acl_users *users, const struct command_table *commands,
                    struct buffer *result);
