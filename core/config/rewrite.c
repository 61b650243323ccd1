#include "core/config/rewrite.h"

#include <ctype.h>
#include <inttypes.h>

#include "core/acl/acl.h"
#include "core/config/access.h"

/* What takes the place of a line. */
struct edit {
    size_t line;
    struct buffer text; /* empty to drop the line */
};

struct rewrite {
    struct config_loader *loader;
    const struct config *wanted;
    const struct acl_users *users;
    struct acl_grammar grammar;
    const struct config_loader_step *steps;
    size_t step_count;
    const char *newline;
    struct buffer edits, appended;
};

static bool is_plain(struct bytes word) {
    for (size_t i = 0; i < word.length; i++)
        if (!isascii(word.data[i]) || !(isalnum(word.data[i]) || strchr("._-:*", word.data[i])))
            return false;
    return word.length > 0;
}

/* Only ASCII is written, which reads the same whatever the encoding of the file. */
static void add_word(struct buffer *line, struct bytes word) {
    const char *quote = is_plain(word) ? "" : "\"";
    buffer_format(line, " %s", quote);
    for (size_t i = 0; i < word.length; i++) {
        unsigned char byte = (unsigned char)word.data[i];
        if (byte < ' ' || byte > '~')
            buffer_format(line, "\\x%02x", byte);
        else
            buffer_format(line, "%s%c", byte == '"' || byte == '\\' ? "\\" : "", byte);
    }
    buffer_format(line, "%s", quote);
}

static void add_value(struct buffer *line, const struct option *option, struct bytes value) {
    const char *space;
    while (option_takes_list(option) && (space = memchr(value.data, ' ', value.length))) {
        size_t length = (size_t)(space - value.data);
        add_word(line, (struct bytes){value.data, length});
        value = (struct bytes){space + 1, value.length - length - 1};
    }
    add_word(line, value);
}

/* Takes `text`, which replaces a line or, for line 0, goes at the end. */
static void put(struct rewrite *rewrite, size_t line, struct buffer text) {
    if (line) {
        *(struct edit *)buffer_push(&rewrite->edits, sizeof(struct edit)) =
            (struct edit){line, text};
        return;
    }
    if (text.length) buffer_format(&rewrite->appended, "%s%s", text.data, rewrite->newline);
    buffer_free(&text);
}

/* The line that has the last word on an option, if it may be replaced. Otherwise 0. */
static size_t last_line(const struct rewrite *rewrite, enum option_id id) {
    for (size_t i = rewrite->step_count; i-- > 0;) {
        const struct config_loader_step *step = &rewrite->steps[i];
        if (step->option == &option_table[id]) return step->line;
        if (!step->option && id == OPTION_ID_dir) break; /* an include may start from there */
    }
    return 0;
}

/* Drops every line of an option but the last. Returns whether an included file sets it too. */
static bool drop_earlier_lines(struct rewrite *rewrite, enum option_id id) {
    size_t kept = last_line(rewrite, id);
    bool is_included = false;
    for (size_t i = 0; i < rewrite->step_count; i++) {
        const struct config_loader_step *step = &rewrite->steps[i];
        if (step->option != &option_table[id]) continue;
        if (!step->line) is_included = true;
        if (step->line && step->line != kept) put(rewrite, step->line, (struct buffer){0});
    }
    return is_included;
}

/* Each class has a line of its own. */
static void write_output_limits(struct rewrite *rewrite) {
    static const char *const names[CLIENT_CLASS_COUNT] = {"normal", "replica", "pubsub"};
    for (unsigned kind = 0; kind < CLIENT_CLASS_COUNT; kind++) {
        const struct output_limit *limit = &rewrite->wanted->client_output_buffer_limit.of[kind];
        if (!memcmp(limit, &rewrite->loader->config->client_output_buffer_limit.of[kind],
                    sizeof *limit))
            continue;
        size_t line = 0;
        for (size_t i = 0; i < rewrite->step_count; i++)
            if (rewrite->steps[i].classes >> kind & 1)
                line = rewrite->steps[i].classes == 1U << kind ? rewrite->steps[i].line : 0;
        struct buffer text = {0};
        buffer_format(&text, "client-output-buffer-limit %s %" PRId64 " %" PRId64 " %" PRId64,
                      names[kind], limit->hard, limit->soft, limit->soft_seconds);
        put(rewrite, line, text);
    }
}

static void write_option(struct rewrite *rewrite, enum option_id id, struct bytes value) {
    const struct option *option = &option_table[id];
    const struct master_address *master = &rewrite->wanted->replicaof;
    struct buffer text = {0};
    if (id == OPTION_ID_replicaof && !*master->host) {
        if (drop_earlier_lines(rewrite, id)) buffer_format(&text, "replicaof no one");
    } else if (id == OPTION_ID_replicaof) {
        buffer_format(&text, "replicaof");
        add_word(&text, bytes_of(master->host));
        buffer_format(&text, " %" PRId64, master->port);
    } else {
        /* Rules add up, so those of an included file must be cleared. */
        if (id == OPTION_ID_save && drop_earlier_lines(rewrite, id) && value.length)
            buffer_format(&text, "save \"\"%s", rewrite->newline);
        buffer_format(&text, "%s", option->name);
        add_value(&text, option, value);
    }
    put(rewrite, last_line(rewrite, id), text);
}

static bool is_plain_rule(struct bytes rule) {
    for (size_t i = 0; i < rule.length; i++)
        if (rule.data[i] <= ' ' || rule.data[i] > '~' || strchr("\"'>", rule.data[i])) return false;
    return !memmem(rule.data, rule.length, "//", 2);
}

/* A line of an ACL file has no quoting, and this has. */
static struct buffer user_line(const struct acl_user *user) {
    struct buffer rules = {0}, line = {0};
    acl_user_describe(user, &rules);
    buffer_format(&line, "user");
    for (size_t start = line.length + 1, i = start; i <= rules.length; i++) {
        if (i < rules.length && rules.data[i] != ' ') continue;
        struct bytes rule = {rules.data + start, i - start};
        if (is_plain_rule(rule))
            buffer_format(&line, " %.*s", (int)rule.length, rule.data);
        else
            add_word(&line, rule);
        start = i + 1;
    }
    buffer_free(&rules);
    return line;
}

/* Either may be NULL. */
static bool are_alike(const struct acl_user *left, const struct acl_user *right) {
    if (!left || !right) return false;
    struct buffer first = {0}, second = {0};
    acl_user_describe(left, &first);
    acl_user_describe(right, &second);
    bool is_same = bytes_equal(buffer_bytes(&first), buffer_bytes(&second));
    buffer_free(&first);
    buffer_free(&second);
    return is_same;
}

/* Puts right the line with that number, which is 0 in an included file. Adds its user to `seen`. */
static bool write_declared_user(struct rewrite *rewrite, const struct config_line *line,
                                size_t number, struct acl_users *seen) {
    struct buffer fault = {0};
    struct acl_user *written = config_access_make_user(line, &rewrite->grammar, &fault);
    const struct acl_user *wanted = acl_users_find(rewrite->users, line->words[0]);
    if (acl_users_find(seen, line->words[0])) wanted = NULL;
    bool is_right = are_alike(written, wanted);
    acl_user_free(written);
    buffer_free(&fault);
    if (wanted) acl_users_put(seen, acl_user_create(line->words[0], &rewrite->grammar));
    if (!is_right && !number)
        return config_line_fail(line, &rewrite->loader->error,
                                "this user has changed, and included files are not rewritten; "
                                "edit the line or remove it");
    if (!is_right) put(rewrite, number, wanted ? user_line(wanted) : (struct buffer){0});
    return true;
}

static bool write_users(struct rewrite *rewrite) {
    const struct config_lines *lines = &rewrite->loader->config->user;
    struct acl_users seen = {0};
    bool is_done = true;
    for (size_t i = 0, next = 0; i < rewrite->step_count && is_done; i++)
        if (rewrite->steps[i].option == &option_table[OPTION_ID_user])
            is_done =
                write_declared_user(rewrite, &lines->list[next++], rewrite->steps[i].line, &seen);

    struct acl_user *implied = acl_user_create_default(rewrite->wanted->requirepass);
    for (size_t i = 0; i < acl_users_count(rewrite->users); i++) {
        const struct acl_user *user = acl_users_at(rewrite->users, i);
        if (!acl_users_find(&seen, bytes_of(user->name)) && !are_alike(user, implied))
            put(rewrite, 0, user_line(user));
    }
    acl_user_free(implied);
    acl_users_free(&seen);
    return is_done;
}

static void find_changes(struct rewrite *rewrite) {
    struct buffer wanted = {0}, written = {0};
    for (enum option_id id = 0; id < OPTION_COUNT; id++) {
        const struct option *option = &option_table[id];
        if (option->change == OPTION_AT_START) continue;
        wanted.length = written.length = 0;
        option_format(option, rewrite->wanted, &wanted);
        option_format(option, rewrite->loader->config, &written);
        if (bytes_equal(buffer_bytes(&wanted), buffer_bytes(&written))) continue;
        if (id == OPTION_ID_client_output_buffer_limit)
            write_output_limits(rewrite);
        else
            write_option(rewrite, id, buffer_bytes(&wanted));
    }
    buffer_free(&wanted);
    buffer_free(&written);
}

static const char *first_newline(struct bytes text) {
    size_t end = config_loader_next_line(&(struct bytes){text.data, text.length}).length;
    if (end == text.length || text.data[end] == '\n') return "\n";
    return end + 1 < text.length && text.data[end + 1] == '\n' ? "\r\n" : "\r";
}

static struct bytes between(const char *start, const char *end) {
    return (struct bytes){start, (size_t)(end - start)};
}

static void apply_edits(struct rewrite *rewrite, struct bytes text, struct buffer *result) {
    struct edit *edits = (struct edit *)rewrite->edits.data;
    size_t count = rewrite->edits.length / sizeof *edits;
    for (size_t number = 1; text.length; number++) {
        struct bytes line = config_loader_next_line(&text);
        size_t i = 0;
        while (i < count && edits[i].line != number) i++;
        if (i == count) {
            buffer_append(result, between(line.data, text.data));
            continue;
        }
        /* Before the name there may be an indent and a byte-order mark. */
        const char *name = config_loader_trim(line).data;
        if (edits[i].text.length || *line.data == '\xef')
            buffer_append(result, between(line.data, name));
        buffer_append(result, buffer_bytes(&edits[i].text));
        if (edits[i].text.length)
            buffer_append(result, between(line.data + line.length, text.data));
        buffer_free(&edits[i].text);
    }
}

bool config_rewrite(struct config_loader *loader, struct bytes text, const struct config *wanted,
                    const struct acl_users *users, const struct command_table *commands,
                    struct buffer *result) {
    struct rewrite rewrite = {.loader = loader,
                              .wanted = wanted,
                              .users = users,
                              .grammar = acl_grammar_of(commands, wanted),
                              .steps = (const struct config_loader_step *)loader->trace.data,
                              .step_count = loader->trace.length / sizeof *rewrite.steps,
                              .newline = first_newline(text)};
    find_changes(&rewrite);
    bool is_done = *wanted->aclfile || write_users(&rewrite);
    apply_edits(&rewrite, text, result);
    if (rewrite.appended.length && result->length &&
        !strchr("\r\n", result->data[result->length - 1]))
        buffer_append(result, bytes_of(rewrite.newline));
    buffer_append(result, buffer_bytes(&rewrite.appended));
    buffer_free(&rewrite.edits);
    buffer_free(&rewrite.appended);
    return is_done;
}
