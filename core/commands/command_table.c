#include "core/commands/command_table.h"

#include <ctype.h>
#include <stdlib.h>

#include "core/base/memory.h"
#include "core/commands/call.h"
#include "core/commands/families.h"

enum { INDEX_BITS = 11, INDEX_SIZE = 1 << INDEX_BITS, SHOWN_MAX = 128 };

_Static_assert(COMMAND_TABLE_MAX_ROWS <= INDEX_SIZE / 2, "the index stays sparse");

struct renaming {
    char *name; /* lower case; empty for a command that is removed */
    const struct command *command;
};

/* A renamed command is left out of the index, and looked for only once that has failed. */
struct command_table {
    struct buffer renamings;
    /* It borrows the rows and the renamings, and indexes every command. NULL if this one does. */
    struct command_table *original;
    struct command *rows;
    size_t count, top_count;
    struct {
        uint64_t word; /* see name_word */
        const struct command *command;
    } index[INDEX_SIZE];
};

/* Up to eight bytes of a name, folded to lower case, with its length mixed in. For a name of up to
 * seven letters, equal words mean equal names: only a letter folds to a letter. */
static inline uint64_t name_word(struct bytes name) {
    const uint8_t *text = (const uint8_t *)name.data;
    size_t length = name.length;
    uint64_t word;
    if (length >= 8)
        word = bytes_load64(text);
    else if (length >= 4)
        word = bytes_load32(text) | (uint64_t)bytes_load32(text + length - 4) << 8 * (length - 4);
    else
        word = text[0] | (uint64_t)text[length / 2] << 8 | (uint64_t)text[length - 1] << 16;
    return (word | 0x2020202020202020U) ^ (uint64_t)length << 56;
}

static inline size_t first_cell(uint64_t word) {
    return (word * 0x9e3779b97f4a7c15U) >> (64 - INDEX_BITS);
}

static inline const struct command *find_indexed(const struct command_table *table,
                                                 struct bytes name) {
    if (name.length == 0) return NULL;
    uint64_t word = name_word(name);
    for (size_t cell = first_cell(word);; cell = (cell + 1) % INDEX_SIZE) {
        const struct command *command = table->index[cell].command;
        if (!command) return NULL;
        if (table->index[cell].word == word &&
            (name.length == command->plain_length || bytes_is(name, command->name)))
            return command;
    }
}

static struct renaming *renamings(const struct command_table *table) {
    return (struct renaming *)table->renamings.data;
}

static size_t renaming_count(const struct command_table *table) {
    return table->renamings.length / sizeof(struct renaming);
}

__attribute__((noinline)) static const struct command *
find_renamed(const struct command_table *table, struct bytes name) {
    for (size_t i = 0; i < renaming_count(table) && name.length; i++)
        if (bytes_is(name, renamings(table)[i].name)) return renamings(table)[i].command;
    return NULL;
}

const struct command *command_table_find(const struct command_table *table, struct bytes name) {
    const struct command *command = find_indexed(table, name);
    return LIKELY(command) ? command : find_renamed(table, name);
}

static const char *subcommand_name(const struct command *command) {
    const char *bar = strchr(command->name, '|');
    return bar ? bar + 1 : NULL;
}

static const struct command *find_subcommand(const struct command *command, struct bytes name) {
    for (size_t i = 0; i < command->subcommand_count; i++)
        if (bytes_is(name, subcommand_name(&command->subcommands[i])))
            return &command->subcommands[i];
    return NULL;
}

const struct command *command_table_match(const struct command_table *table,
                                          const struct bytes *argv, size_t argc) {
    const struct command *command = command_table_find(table, argv[0]);
    if (UNLIKELY(command && command->subcommand_count && argc > 1))
        return find_subcommand(command, argv[1]);
    return command;
}

void command_table_refuse(const struct command_table *table, const struct bytes *argv, size_t argc,
                          struct reply *reply) {
    const struct command *command = command_table_match(table, argv, argc);
    if (command) {
        command_refuse_arity(command, reply);
        return;
    }
    if (command_table_find(table, argv[0])) {
        char name[SHOWN_MAX] = {0};
        for (size_t i = 0; i < argv[0].length && i + 1 < sizeof name; i++)
            name[i] = (char)toupper((unsigned char)argv[0].data[i]);
        reply_error(reply, "ERR unknown subcommand '%.*s'. Try %s HELP.",
                    BYTES_SHOWN(argv[1], SHOWN_MAX), name);
        return;
    }
    struct buffer shown = {0};
    for (size_t i = 1; i < argc && shown.length < SHOWN_MAX; i++)
        buffer_format(&shown, "'%.*s' ", BYTES_SHOWN(argv[i], SHOWN_MAX - shown.length));
    reply_error(reply, "ERR unknown command '%.*s', with args beginning with: %s",
                BYTES_SHOWN(argv[0], SHOWN_MAX), buffer_bytes(&shown).data);
    buffer_free(&shown);
}

static void help_command(struct call *call) {
    char name[COMMAND_NAME_MAX];
    command_upper_name(call->command, name);
    const struct command *parent = command_table_find_original(call->commands, bytes_of(name));
    struct buffer line = {0};
    reply_array(call->reply, 1 + 2 * (size_t)parent->subcommand_count);
    buffer_format(&line, "%s <subcommand> [<arg> [value] [opt] ...]. Subcommands are:", name);
    reply_status(call->reply, line.data);
    for (size_t i = 0; i < parent->subcommand_count; i++) {
        const struct command *row = &parent->subcommands[i];
        line.length = 0;
        for (const char *letter = subcommand_name(row); *letter; letter++)
            buffer_format(&line, "%c", toupper(*letter));
        if (row->syntax && row->syntax[0]) buffer_format(&line, " %s", row->syntax);
        reply_status(call->reply, line.data);
        line.length = 0;
        buffer_format(&line, "    %s", row->summary);
        reply_status(call->reply, line.data);
    }
    buffer_free(&line);
}

static uint32_t implied_categories(uint32_t flags, uint32_t categories) {
    if (flags & COMMAND_WRITE) categories |= CATEGORY_WRITE;
    if (flags & COMMAND_READONLY && !(categories & CATEGORY_SCRIPTING)) categories |= CATEGORY_READ;
    if (flags & COMMAND_ADMIN) categories |= CATEGORY_ADMIN | CATEGORY_DANGEROUS;
    if (flags & COMMAND_PUBSUB) categories |= CATEGORY_PUBSUB;
    if (flags & COMMAND_BLOCKING) categories |= CATEGORY_BLOCKING;
    return categories | (flags & COMMAND_FAST ? CATEGORY_FAST : CATEGORY_SLOW);
}

static void classify(struct command *row) {
    const struct key_range *keys = row->keys;
    row->is_ordinary = row->scope <= SCOPE_ALL_SHARDS && !row->traits && !row->needs &&
                       !(row->flags & COMMAND_BLOCKING);
    row->is_plain = row->is_ordinary && row->scope == SCOPE_KEYS && keys[0].use &&
                    keys[0].first == 1 && keys[0].last == 1 && !keys[1].use && !row->more_keys;
    bool runs_others = row->traits & (TRAIT_RUNS_QUEUE | TRAIT_RUNS_SCRIPT);
    row->may_write = row->flags & COMMAND_WRITE || runs_others;
    /* Lists and sorted sets wake by growing. A stream's readers also mind its groups. */
    uint32_t waking = CATEGORY_KEYSPACE | CATEGORY_STREAM;
    if (row->flags & COMMAND_DENYOOM) waking |= CATEGORY_LIST | CATEGORY_SORTEDSET | CATEGORY_GEO;
    row->may_wake = runs_others || (row->may_write && row->categories & waking);
}

static void add_family(struct command_table *table, const struct command_family *family) {
    table->rows =
        memory_reallocate(table->rows, (table->count + family->count) * sizeof *table->rows);
    for (size_t i = 0; i < family->count; i++) {
        struct command *row = &table->rows[table->count++];
        *row = family->rows[i];
        const char *subcommand = subcommand_name(row);
        bool is_container = !row->handler && !subcommand;
        row->family = family;
        if (!row->group) row->group = family->group;
        row->categories = implied_categories(
            row->flags, row->categories | (is_container ? 0 : family->categories));
        if (!row->handler && subcommand) {
            CHECK(strcmp(subcommand, "help") == 0);
            row->handler = help_command;
            row->scope = SCOPE_CLIENT;
        }
        classify(row);
        size_t letters = strspn(row->name, "abcdefghijklmnopqrstuvwxyz");
        row->plain_length = letters < 8 && !row->name[letters] ? (uint8_t)letters : 0;
        table->top_count += !subcommand;
    }
}

static int compare_rows(const void *left, const void *right) {
    int order = (subcommand_name(left) != NULL) - (subcommand_name(right) != NULL);
    return order ? order
                 : strcmp(((const struct command *)left)->name,
                          ((const struct command *)right)->name);
}

static void add_to_index(struct command_table *table, const struct command *row) {
    uint64_t word = name_word(bytes_of(row->name));
    size_t cell = first_cell(word);
    while (table->index[cell].command) cell = (cell + 1) % INDEX_SIZE;
    table->index[cell].word = word;
    table->index[cell].command = row;
}

static void index_row(struct command_table *table, struct command *row) {
    if (subcommand_name(row)) {
        struct bytes name = {row->name, strcspn(row->name, "|")};
        const struct command *found = command_table_find(table, name);
        CHECK(found);
        struct command *parent = &table->rows[found->id];
        if (parent->subcommand_count++ == 0) parent->subcommands = row;
        return;
    }
    CHECK(!command_table_find(table, bytes_of(row->name)));
    add_to_index(table, row);
}

struct command_table *command_table_create(const struct command_family *const *extra,
                                           size_t count) {
    struct command_table *table = memory_allocate_zeroed(sizeof *table);
#define ADD_FAMILY(name) add_family(table, &(name));
    CORE_FAMILIES(ADD_FAMILY)
    for (size_t i = 0; i < count; i++) add_family(table, extra[i]);
    CHECK(table->count <= COMMAND_TABLE_MAX_ROWS);
    qsort(table->rows, table->count, sizeof *table->rows, compare_rows);
    for (size_t id = 0; id < table->count; id++) {
        table->rows[id].id = (uint16_t)id;
        index_row(table, &table->rows[id]);
    }
    return table;
}

void command_table_free(struct command_table *table) {
    for (size_t i = 0; i < renaming_count(table); i++) free(renamings(table)[i].name);
    buffer_free(&table->renamings);
    memory_free(table->original);
    memory_free(table->rows);
    memory_free(table);
}

/* NULL if the command was never renamed. */
static struct renaming *renaming_of(const struct command_table *table,
                                    const struct command *command) {
    for (size_t i = 0; i < renaming_count(table); i++)
        if (renamings(table)[i].command == command) return &renamings(table)[i];
    return NULL;
}

const char *command_table_rename(struct command_table *table, struct bytes from, struct bytes to) {
    const struct command *command = command_table_find(table, from);
    const struct command *namesake = command_table_find(table, to);
    if (!command)
        return "No such command, or it is already renamed; a subcommand cannot be renamed";
    if (namesake && namesake != command) return "Target command name already exists";
    if (memchr(to.data, '\0', to.length)) return "a name cannot hold a NUL byte";
    if (!table->original)
        table->original = memcpy(memory_allocate(sizeof *table), table, sizeof *table);

    struct renaming *renaming = renaming_of(table, command);
    if (!renaming) {
        renaming = buffer_push(&table->renamings, sizeof *renaming);
        *renaming = (struct renaming){NULL, command};
    }
    renaming->name = memory_reallocate_uncounted(renaming->name, to.length + 1);
    for (size_t i = 0; i < to.length; i++)
        renaming->name[i] = (char)tolower((unsigned char)to.data[i]);
    renaming->name[to.length] = '\0';
    table->original->renamings = table->renamings;

    memset(table->index, 0, sizeof table->index);
    for (size_t id = 0; id < table->top_count; id++)
        if (!renaming_of(table, &table->rows[id])) add_to_index(table, &table->rows[id]);
    return NULL;
}

const struct command_table *command_table_for_sources(const struct command_table *table) {
    return table->original ? table->original : table;
}

bool command_table_is_removed(const struct command_table *table, const struct command *row) {
    struct bytes name = {row->name, strcspn(row->name, "|")};
    const struct renaming *renaming = renaming_of(table, command_table_find_original(table, name));
    return renaming && !*renaming->name;
}

void command_table_give_context(struct command_table *table, const struct command_family *family,
                                void *context) {
    for (size_t id = 0; id < table->count; id++)
        if (table->rows[id].family == family) table->rows[id].context = context;
}

size_t command_table_top_count(const struct command_table *table) {
    return table->top_count;
}

size_t command_table_count(const struct command_table *table) {
    return table->count;
}

const struct command *command_table_row(const struct command_table *table, size_t id) {
    return &table->rows[id];
}

const struct command *command_table_find_row(const struct command_table *table, struct bytes name) {
    const char *bar = memchr(name.data, '|', name.length);
    if (!bar) return command_table_find(table, name);
    size_t length = (size_t)(bar - name.data);
    const struct command *parent = command_table_find(table, (struct bytes){name.data, length});
    if (!parent) return NULL;
    return find_subcommand(parent, (struct bytes){bar + 1, name.length - length - 1});
}

const struct command *command_table_find_original(const struct command_table *table,
                                                  struct bytes name) {
    const struct command *row = command_table_find_row(command_table_for_sources(table), name);
    return row && bytes_is(name, row->name) ? row : NULL;
}
