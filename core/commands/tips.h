/* The tips of COMMAND INFO: which nodes a cluster's client sends a command to, how it joins their
 * replies, and whether a reply can be compared with another node's. Any thread. */
#pragma once

#include "core/commands/command.h"

enum { TIPS_MAX = 3 };

/* Returns how many the command has. */
size_t tips_of(const struct command *command, const char *tips[TIPS_MAX]);
