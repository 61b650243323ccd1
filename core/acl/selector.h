/* One set of rights: to commands, to keys and to channels. A request is permitted only if a single
 * selector covers all of it. Any thread may read one while nobody changes it. */
#pragma once

#include "core/commands/command_table.h"

/* In rising order of how much of a request was permitted. */
enum acl_reason {
    ACL_PERMITTED,
    ACL_DENIED_COMMAND,
    ACL_DENIED_KEY,
    ACL_DENIED_CHANNEL,
    ACL_DENIED_LOGIN,
    ACL_REASONS,
};

struct acl_verdict {
    enum acl_reason reason;
    uint32_t index; /* of the argument at fault */
};

/* What rules are read against. */
struct acl_grammar {
    const struct command_table *commands;
    bool starts_with_all_channels; /* `acl-pubsub-default` */
};

struct acl_selector {
    bool has_all_keys, has_all_channels;
    bool starts_with_all_commands;
    struct buffer keys, channels, command_rules; /* lists: see selector.c */

    /* What the command rules come to. */
    bool has_all_commands;
    uint64_t commands[COMMAND_TABLE_MAX_ROWS / 64]; /* by id */
    struct buffer first_arguments;
};

/* It permits no command and no key. */
void acl_selector_init(struct acl_selector *selector, const struct acl_grammar *grammar);
void acl_selector_copy(struct acl_selector *copy, const struct acl_selector *selector);
void acl_selector_free(struct acl_selector *selector);

#define ACL_SYNTAX_ERROR "Syntax error"

/* Returns NULL, or why the rule is not valid. The text never quotes the rule. */
const char *acl_selector_apply(struct acl_selector *selector, const struct acl_grammar *grammar,
                               struct bytes rule);

/* Each appends rules with spaces between them. With `is_nested` they can stand in parentheses. */
void acl_selector_describe_keys(const struct acl_selector *selector, bool is_nested,
                                struct buffer *text);
void acl_selector_describe_channels(const struct acl_selector *selector, bool is_nested,
                                    struct buffer *text);
void acl_selector_describe_commands(const struct acl_selector *selector, bool is_nested,
                                    struct buffer *text);

/* If the arguments do not satisfy the arity, only the command is judged. */
struct acl_verdict acl_selector_judge(const struct acl_selector *selector,
                                      const struct command *command, const struct bytes *argv,
                                      size_t argc);

/* A pattern to subscribe to must be one of the selector's own, letter for letter. */
bool acl_selector_has_channel(const struct acl_selector *selector, struct bytes channel,
                              bool is_pattern);

bool acl_selector_reads_all_keys(const struct acl_selector *selector);

/* Whether the text can be a word of an ACL file: it has no white space and no NUL. */
bool acl_is_word(struct bytes text);
