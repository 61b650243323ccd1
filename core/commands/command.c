#include "core/commands/command.h"

#include <ctype.h>

#include "core/base/integer.h"

static void visit_range(const struct key_range *range, const struct bytes *argv, size_t argc,
                        struct key_visitor *visitor) {
    size_t first = (size_t)range->first;
    size_t end = range->last < 0 ? argc + 1 - (size_t)-range->last : (size_t)range->last + 1;
    size_t step = range->step;
    if (step == 0) {
        uint64_t count;
        if (!integer_parse_unsigned(argv[first++], &count) || count > argc - first) return;
        end = first + count;
        step = 1;
    }
    for (size_t index = first; index < end && index < argc; index += step)
        visitor->visit(visitor, index, range->use);
}

bool command_visit_keys(const struct command *command, const struct bytes *argv, size_t argc,
                        struct key_visitor *visitor) {
    if (!command_has_keys(command)) return false;
    for (size_t i = 0; i < COUNT_OF(command->keys) && command->keys[i].use; i++)
        visit_range(&command->keys[i], argv, argc, visitor);
    return command->more_keys && command->more_keys(argv, argc, visitor);
}

void command_visit_shard_channels(const struct command *command, const struct bytes *argv,
                                  size_t argc, struct key_visitor *visitor) {
    if (command_has_shard_channels(command)) visit_range(&command->keys[0], argv, argc, visitor);
}

unsigned command_needs_to_block(const struct scripts *scripts, const struct bytes *argv,
                                size_t argc) {
    (void)scripts;
    (void)argv;
    (void)argc;
    return NEEDS_TO_BLOCK;
}

void command_upper_name(const struct command *command, char name[COMMAND_NAME_MAX]) {
    size_t length = strcspn(command->name, "|");
    CHECK(length < COMMAND_NAME_MAX);
    for (size_t i = 0; i < length; i++) name[i] = (char)toupper(command->name[i]);
    name[length] = '\0';
}

void command_refuse_arity(const struct command *command, struct reply *reply) {
    reply_error(reply, "ERR wrong number of arguments for '%s' command", command->name);
}

size_t arguments_size(const struct bytes *argv, size_t argc) {
    size_t size = argc * sizeof *argv;
    for (size_t i = 0; i < argc; i++) size += argv[i].length;
    return size;
}

struct bytes *arguments_copy(void *block, const struct bytes *argv, size_t argc) {
    struct bytes *copy = block;
    char *next = (char *)(copy + argc);
    for (size_t i = 0; i < argc; i++) {
        copy[i] = (struct bytes){next, argv[i].length};
        next = mempcpy(next, argv[i].data, argv[i].length);
    }
    return copy;
}
