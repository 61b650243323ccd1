/* Any bytes as an ACL file. It is read or gets a message with its place. Every user that was read
 * can be written to an ACL file and to a configuration file, and read back with the same rights. */
#include "core/acl/acl.h"
#include "core/config/access.h"
#include "core/config/rewrite.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct config config;
static struct acl_grammar grammar;

static bool read_users(struct bytes text, struct acl_users *users) {
    struct config_lines lines = {0};
    struct buffer error = {0};
    bool is_valid = config_access_read_file("file", text, &lines, &error) &&
                    config_access_make_users(&lines, &grammar, "", users, &error);
    CHECK(is_valid ? !error.length : strncmp(error.data, "file:", 5) == 0);
    config_lines_free(&lines);
    buffer_free(&error);
    return is_valid;
}

static struct buffer describe_all(const struct acl_users *users) {
    struct buffer text = {0};
    for (size_t i = 0; i < acl_users_count(users); i++) {
        acl_user_describe(acl_users_at(users, i), &text);
        buffer_append(&text, BYTES("\n"));
    }
    return text;
}

static void check_verdicts(const struct acl_user *user, const struct acl_user *copy) {
    const struct bytes argv[] = {BYTES(""), BYTES("1"), BYTES("a"), BYTES("b")};
    for (size_t id = 0; id < command_table_count(grammar.commands); id++) {
        const struct command *command = command_table_row(grammar.commands, id);
        size_t argc = command->arity > 0 && command->arity < 4 ? (size_t)command->arity : 4;
        enum acl_reason reason = acl_user_judge(user, command, argv, argc).reason;
        CHECK(reason == acl_user_judge(copy, command, argv, argc).reason);
        CHECK(reason == ACL_PERMITTED || !user->is_unlimited);
    }
}

/* Frees the copies. */
static void check_alike(const struct acl_users *users, struct acl_users *copies) {
    struct buffer first = describe_all(users), second = describe_all(copies);
    CHECK(bytes_equal(buffer_bytes(&first), buffer_bytes(&second)));
    for (size_t i = 0; i < acl_users_count(users); i++)
        check_verdicts(acl_users_at(users, i), acl_users_at(copies, i));
    buffer_free(&first);
    buffer_free(&second);
    acl_users_free(copies);
}

static void check_acl_file(const struct acl_users *users) {
    struct buffer text = describe_all(users);
    struct acl_users copies = {0};
    CHECK(read_users(buffer_bytes(&text), &copies));
    check_alike(users, &copies);
    buffer_free(&text);
}

static void check_config_file(const struct acl_users *users) {
    struct config_loader loader = {&config};
    struct buffer text = {0};
    struct acl_users copies = {0};
    CHECK(config_rewrite(&loader, BYTES(""), &config, users, grammar.commands, &text));
    CHECK(config_loader_read(&loader, "file", buffer_bytes(&text)));
    CHECK(config_access_make_users(&config.user, &grammar, "", &copies, &loader.error));
    check_alike(users, &copies);
    config_lines_free(&config.user);
    config_loader_free(&loader);
    buffer_free(&text);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (!grammar.commands) {
        config_init(&config);
        grammar = acl_grammar_of(command_table_create(NULL, 0), &config);
    }
    struct acl_users users = {0};
    if (!read_users((struct bytes){size ? (const char *)data : "", size}, &users)) return 0;
    check_acl_file(&users);
    /* Rewriting compares every option, which is slow, and the default user alone adds nothing. */
    if (acl_users_count(&users) > 1) check_config_file(&users);
    acl_users_free(&users);
    return 0;
}
