/* Every command that the server has, by name. It is built once; then any thread may read it. */
#pragma once

#include "core/commands/command.h"
#include "core/commands/reply.h"

struct command_table;

enum { COMMAND_TABLE_MAX_ROWS = 768 };

/* The families of core/, and `extra` ones from the layers above. */
struct command_table *command_table_create(const struct command_family *const *extra, size_t count);
void command_table_free(struct command_table *table);

/* Gives the handlers of a family their module's state, as `call->command->context`. Call it before
 * any client is served. */
void command_table_give_context(struct command_table *table, const struct command_family *family,
                                void *context);

/* `rename-command`, before any client is served. `from` is the name that clients now use, and an
 * empty `to` removes the command. Rows keep their original names, for effects, statistics and ACL
 * rules. Returns NULL, or why it cannot be done. */
const char *command_table_rename(struct command_table *table, struct bytes from, struct bytes to);

/* Whether clients have no name for the row's command. */
bool command_table_is_removed(const struct command_table *table, const struct command *row);

/* The table for files and masters' streams. Every command has its original name there, and also its
 * new one unless that is another's original: Redis writes commands as they were sent. */
const struct command_table *command_table_for_sources(const struct command_table *table);

/* Rows by id: first the commands, then all subcommands. */
size_t command_table_top_count(const struct command_table *table);
size_t command_table_count(const struct command_table *table);
const struct command *command_table_row(const struct command_table *table, size_t id);

/* In any letter case. NULL if there is none. */
const struct command *command_table_find(const struct command_table *table, struct bytes name);
/* "get" or "object|freq". */
const struct command *command_table_find_row(const struct command_table *table, struct bytes name);
/* The same by the name in the row, even if the command is renamed or removed. */
const struct command *command_table_find_original(const struct command_table *table,
                                                  struct bytes name);

/* The row that a request names, subcommands included; NULL if it names none. */
const struct command *command_table_match(const struct command_table *table,
                                          const struct bytes *argv, size_t argc);

/* The error for a request that matches no row, or whose row does not accept that many arguments. */
void command_table_refuse(const struct command_table *table, const struct bytes *argv, size_t argc,
                          struct reply *reply);
