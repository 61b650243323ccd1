/* A command's row as COMMAND INFO and COMMAND DOCS give it. One thread at a time. */
#pragma once

#include "core/commands/command.h"
#include "core/commands/reply.h"

/* Each writes one reply, with the subcommands inside it. */
void describe_info(struct reply *reply, const struct command *command);
void describe_docs(struct reply *reply, const struct command *command);

/* The set of names for some KEY_ flags. */
void describe_key_use(struct reply *reply, unsigned use);

/* The CATEGORY_ bit with this name, in any letter case and without the "@"; or 0. */
uint32_t describe_category_named(struct bytes name);
/* The name of bit number `index`, without the "@"; NULL beyond the last. */
const char *describe_category_name(size_t index);
