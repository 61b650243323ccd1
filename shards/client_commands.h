/* The lines of CLIENT LIST, for other commands. */
#pragma once

#include "core/acl/acl.h"

/* The line of the client that sent the request, with no line break. It may be called from the
 * client's origin or from a thread that runs one of its commands, so it leaves out what other
 * threads may be changing: every count and size is 0, and it shows no flags but `x` and `U`. */
void client_commands_describe_sender(struct buffer *text, const struct acl_request *request,
                                     int64_t now);
