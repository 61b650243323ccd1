#include "core/config/access.h"

#include <ctype.h>

#include "core/config/loader.h"
#include "core/config/mistake.h"

static struct words split(struct bytes line, struct buffer *list) {
    list->length = 0;
    for (size_t start = 0, i = 0; i <= line.length; i++) {
        if (i < line.length && !isspace((unsigned char)line.data[i])) continue;
        if (i > start)
            *(struct bytes *)buffer_push(list, sizeof line) =
                (struct bytes){line.data + start, i - start};
        start = i + 1;
    }
    return (struct words){(struct bytes *)list->data, list->length / sizeof line};
}

/* Any other word that is mistyped is no valid rule, or might have been written by ACL SAVE. */
static const char *find_mistake(struct bytes word) {
    if (word.data[0] != '>') return NULL;
    struct bytes password = {word.data + 1, word.length - 1};
    if (mistake_in_value(password) || mistake_in_line(word, true))
        return "a password has a typographic quote or an invisible space; if that is meant, give "
               "the password's SHA-256 after #";
    return NULL;
}

static const char *find_fault(struct bytes text, struct words words) {
    const char *mistake = mistake_in_encoding(text);
    if (mistake || !words.count || words.list[0].data[0] == '#') return mistake;
    if (words.count < 2 || !bytes_is(words.list[0], "user"))
        return "a line should start with the keyword 'user', a space and the user's name, or with "
               "# for a comment";
    for (size_t i = 2; i < words.count && !mistake; i++) mistake = find_mistake(words.list[i]);
    return mistake;
}

bool config_access_read_file(const char *source, struct bytes text, struct config_lines *lines,
                             struct buffer *error) {
    struct buffer list = {0};
    struct config_line line = {source};
    const char *fault = NULL;
    while (text.length && !fault) {
        struct bytes whole = config_loader_trim(config_loader_next_line(&text));
        struct words words = split(whole, &list);
        line.number++;
        fault = find_fault(whole, words);
        if (!fault && words.count && words.list[0].data[0] != '#')
            config_lines_add(
                lines, (struct config_line){source, line.number, words.list + 1, words.count - 1});
    }
    if (fault) config_line_fail(&line, error, "%s", fault);
    buffer_free(&list);
    return !fault;
}

struct acl_user *config_access_make_user(const struct config_line *line,
                                         const struct acl_grammar *grammar, struct buffer *error) {
    const char *bad_name = acl_user_check_name(line->words[0]);
    if (bad_name) {
        config_line_fail(line, error, "%s", bad_name);
        return NULL;
    }
    struct acl_user *user = acl_user_create(line->words[0], grammar);
    struct acl_fault fault;
    if (acl_user_apply(user, grammar, line->words + 1, line->count - 1, &fault)) return user;
    acl_user_free(user);
    /* Counted from "user". */
    config_line_fail(line, error, "the rule at word %zu: %s", fault.first + 3,
                     fault.cause ? fault.cause : "Unmatched parenthesis in selector definition");
    for (size_t i = fault.first; i < fault.first + fault.count; i++) {
        struct bytes word = line->words[1 + i];
        /* A hash starts with # too. */
        const char *hint = word.length < ACL_DIGEST_SIZE ? mistake_behind_failure(word) : NULL;
        if (!hint) continue;
        buffer_format(error, " (%s)", hint);
        break;
    }
    return NULL;
}

bool config_access_has_legacy_text(const struct config_line *line) {
    for (size_t i = 0; i < line->count; i++)
        if (mistake_is_legacy_text(line->words[i])) return true;
    return false;
}

/* As for any option, the command line overrides the files. */
static bool may_declare_again(const struct config_lines *lines, size_t index,
                              struct buffer *error) {
    const struct config_line *line = &lines->list[index], *earlier = line - 1;
    while (!bytes_equal(earlier->words[0], line->words[0])) earlier--;
    if (earlier->number && !line->number) return true;
    config_line_fail(line, error, "Duplicate user: it is also declared at %s", earlier->source);
    if (earlier->number) buffer_format(error, ":%zu", earlier->number);
    return false;
}

bool config_access_make_users(const struct config_lines *lines, const struct acl_grammar *grammar,
                              const char *password, struct acl_users *users, struct buffer *error) {
    for (size_t i = 0; i < lines->count; i++) {
        struct acl_user *user = config_access_make_user(&lines->list[i], grammar, error);
        struct acl_user *earlier = user ? acl_users_put(users, user) : NULL;
        bool is_valid = user && (!earlier || may_declare_again(lines, i, error));
        acl_user_free(earlier);
        if (is_valid) continue;
        acl_users_free(users);
        return false;
    }
    if (!acl_users_find(users, BYTES("default")))
        acl_users_put(users, acl_user_create_default(password));
    return true;
}

/* A new name is as secret as a password. */
bool config_access_rename(const struct config_lines *lines, struct command_table *table,
                          struct buffer *error) {
    for (size_t i = 0; i < lines->count; i++) {
        const struct config_line *line = &lines->list[i];
        const char *cause = line->count == 2
                                ? command_table_rename(table, line->words[0], line->words[1])
                                : "wrong number of arguments";
        if (cause) return config_line_fail(line, error, "'rename-command': %s", cause);
    }
    return true;
}
