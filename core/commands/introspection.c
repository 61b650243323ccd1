/* COMMAND and LOLWUT: what this server is and which commands it has. */
#include "core/base/glob.h"
#include "core/base/integer.h"
#include "core/commands/call.h"
#include "core/commands/command_table.h"
#include "core/commands/describe.h"
#include "core/commands/families.h"

/* INFO and DOCS are about the commands named, or else about all. */
static size_t count_chosen(const struct call *call) {
    return call->argc > 2 ? call->argc - 2 : command_table_top_count(call->commands);
}

static const struct command *chosen_row(const struct call *call, size_t index) {
    if (call->argc > 2) return command_table_find_row(call->commands, call->argv[2 + index]);
    const struct command *row = command_table_row(call->commands, index);
    return command_table_is_removed(call->commands, row) ? NULL : row;
}

static size_t count_present(const struct call *call) {
    size_t count = 0;
    for (size_t id = 0; id < command_table_top_count(call->commands); id++)
        count += !command_table_is_removed(call->commands, command_table_row(call->commands, id));
    return count;
}

static void info_command(struct call *call) {
    reply_array(call->reply, call->argc > 2 ? count_chosen(call) : count_present(call));
    for (size_t i = 0; i < count_chosen(call); i++) {
        const struct command *row = chosen_row(call, i);
        if (row)
            describe_info(call->reply, row);
        else if (call->argc > 2)
            reply_null(call->reply);
    }
}

static void docs_command(struct call *call) {
    size_t mark = reply_mark(call->reply), count = 0;
    for (size_t i = 0; i < count_chosen(call); i++) {
        const struct command *row = chosen_row(call, i);
        if (!row) continue;
        reply_bulk_text(call->reply, row->name);
        describe_docs(call->reply, row);
        count++;
    }
    reply_insert(call->reply, mark, reply_map, count);
}

static void count_command(struct call *call) {
    reply_integer(call->reply, (int64_t)count_present(call));
}

/* No command belongs to a module. */
static bool passes_filter(const struct command *row, struct bytes filter, struct bytes wanted) {
    if (bytes_is(filter, "pattern")) return glob_match(wanted, bytes_of(row->name), true);
    return bytes_is(filter, "aclcat") && (row->categories & describe_category_named(wanted));
}

static void list_command(struct call *call) {
    const struct bytes *argv = call->argv;
    bool filters = call->argc == 5 && bytes_is(argv[2], "filterby") &&
                   (bytes_is(argv[3], "module") || bytes_is(argv[3], "aclcat") ||
                    bytes_is(argv[3], "pattern"));
    if (call->argc > 2 && !filters) {
        reply_syntax_error(call->reply);
        return;
    }
    size_t mark = reply_mark(call->reply), count = 0;
    for (size_t id = 0; id < command_table_count(call->commands); id++) {
        const struct command *row = command_table_row(call->commands, id);
        if (command_table_is_removed(call->commands, row)) continue;
        if (filters && !passes_filter(row, argv[3], argv[4])) continue;
        reply_bulk_text(call->reply, row->name);
        count++;
    }
    reply_insert(call->reply, mark, reply_array, count);
}

struct key_lister {
    struct key_visitor visitor;
    struct reply *reply;
    const struct bytes *argv;
    bool with_use;
    unsigned actual_use; /* 0 if the row's flags hold whatever the arguments */
    size_t count;
};

static void list_key(struct key_visitor *visitor, size_t index, unsigned use) {
    struct key_lister *lister = (struct key_lister *)visitor;
    if (lister->with_use) reply_array(lister->reply, 2);
    reply_bulk(lister->reply, lister->argv[index]);
    if (lister->with_use)
        describe_key_use(lister->reply, lister->actual_use ? lister->actual_use : use);
    lister->count++;
}

static bool counts_its_keys_well(const struct command *row, const struct bytes *argv, size_t argc) {
    for (size_t i = 0; i < COUNT_OF(row->keys); i++) {
        if (!row->keys[i].use || row->keys[i].step != 0) continue;
        size_t index = (uint8_t)row->keys[i].first;
        uint64_t count;
        if (!integer_parse_unsigned(argv[index], &count) || count == 0 || count >= argc - index)
            return false;
    }
    return true;
}

static const char *check_request(const struct command *row, size_t argc) {
    if (!row) return "Invalid command specified";
    if (!command_has_keys(row)) return "The command has no key arguments";
    return command_accepts(row, argc) ? NULL : "Invalid number of arguments specified for command";
}

static void list_keys(struct call *call, bool with_use) {
    const struct bytes *argv = call->argv + 2;
    size_t argc = call->argc - 2, mark = reply_mark(call->reply);
    const struct command *row = command_table_match(call->commands, argv, argc);
    const char *fault = check_request(row, argc);
    if (fault) {
        reply_error(call->reply, "ERR %s", fault);
        return;
    }
    struct key_lister lister = {
        {list_key}, call->reply, argv, with_use, row->key_use ? row->key_use(argv, argc) : 0};
    if (counts_its_keys_well(row, argv, argc)) command_visit_keys(row, argv, argc, &lister.visitor);
    if (lister.count > 0 || (row->flags & COMMAND_NO_MANDATORY_KEYS))
        reply_insert(call->reply, mark, reply_array, lister.count);
    else
        reply_error(call->reply, "ERR Invalid arguments specified for command");
}

static void getkeys_command(struct call *call) {
    list_keys(call, false);
}

static void getkeysandflags_command(struct call *call) {
    list_keys(call, true);
}

static void lolwut_command(struct call *call) {
    int64_t version;
    if (call->argc > 2 && bytes_is(call->argv[1], "version") &&
        !call_integer(call, call->argv[2], &version))
        return;
    reply_verbatim(call->reply, BYTES("Shoal ver. " SHOAL_VERSION "\n"));
}

enum { ANY_TIME = COMMAND_LOADING | COMMAND_STALE };

/* clang-format off */
static const struct command rows[] = {
    {"command", info_command, -1, ANY_TIME, {{0}},
     "", "Describes every command.", "2.8.13", CATEGORY_CONNECTION, SCOPE_CLIENT},
    {"command|count", count_command, 2, ANY_TIME, {{0}},
     "", "Counts the commands.", "2.8.13", CATEGORY_CONNECTION, SCOPE_CLIENT},
    {"command|list", list_command, -2, ANY_TIME, {{0}},
     "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]",
     "Names the commands and subcommands.", "7.0.0", CATEGORY_CONNECTION, SCOPE_CLIENT},
    {"command|info", info_command, -2, ANY_TIME, {{0}},
     "[command-name [command-name ...]]", "Gives the arity, flags and keys of commands.", "2.8.13",
     CATEGORY_CONNECTION, SCOPE_CLIENT},
    {"command|docs", docs_command, -2, ANY_TIME, {{0}},
     "[command-name [command-name ...]]", "Gives the summary and arguments of commands.", "7.0.0",
     CATEGORY_CONNECTION, SCOPE_CLIENT},
    {"command|getkeys", getkeys_command, -3, ANY_TIME, {{0}},
     "command [arg [arg ...]]", "Picks out the keys of a request.", "2.8.13",
     CATEGORY_CONNECTION, SCOPE_CLIENT},
    {"command|getkeysandflags", getkeysandflags_command, -3, ANY_TIME, {{0}},
     "command [arg [arg ...]]", "Picks out the keys of a request, with what it does to each.",
     "7.0.0", CATEGORY_CONNECTION, SCOPE_CLIENT},
    {"command|help", NULL, 2, ANY_TIME, {{0}},
     "", "Lists the subcommands.", "5.0.0", CATEGORY_CONNECTION, SCOPE_CLIENT},
    {"lolwut", lolwut_command, -1, COMMAND_READONLY | COMMAND_FAST, {{0}},
     "[VERSION version]", "Gives the server's version.", "5.0.0", 0, SCOPE_CLIENT},
};
/* clang-format on */

COMMAND_FAMILY(introspection_commands, "server", 0, rows);
