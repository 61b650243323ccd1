#include "core/acl/acl.h"

struct acl_denial acl_examine(const struct acl_user *user, const struct acl_request *request) {
    struct acl_verdict verdict =
        acl_user_judge(user, request->command, request->argv, request->argc);
    return (struct acl_denial){request, verdict.reason, bytes_of(user->name),
                               verdict.index ? request->argv[verdict.index]
                                             : bytes_of(request->command->name)};
}

void acl_explain(struct buffer *text, const struct acl_denial *denial, bool names_object) {
    bool is_command = denial->reason == ACL_DENIED_COMMAND;
    const char *kind = is_command                         ? "command"
                       : denial->reason == ACL_DENIED_KEY ? "key"
                                                          : "channel";
    if (!is_command && !names_object) {
        buffer_format(text, "No permissions to access a %s", kind);
        return;
    }
    buffer_append(text, BYTES("User "));
    buffer_append(text, denial->user);
    buffer_format(text, " has no permissions to %s the '", is_command ? "run" : "access");
    buffer_append(text, denial->object);
    buffer_format(text, "' %s", kind);
}

bool acl_refuse(const struct acl_request *request, struct reply *reply) {
    static const char *const lost_rights[ACL_REASONS] = {
        [ACL_DENIED_COMMAND] = "execute the command or subcommand",
        [ACL_DENIED_KEY] = "touch the specified keys",
        [ACL_DENIED_CHANNEL] = "access one of the channels used as arguments",
    };
    const struct client *client = request->client;
    if (acl_permits(client, request->command, request->argv, request->argc)) return false;
    struct acl_denial denial = acl_examine(client->user, request);
    client->acl->report(client->acl, &denial);
    if (request->context == ACL_AT_EXEC) {
        reply_error(reply,
                    "NOPERM ACLs rules changed between the moment the transaction was accumulated "
                    "and the EXEC call. This command is no longer allowed for the following "
                    "reason: no permission to %s",
                    lost_rights[denial.reason]);
        return true;
    }
    struct buffer text = {0};
    acl_explain(&text, &denial, false);
    reply_error(reply, "%s %s",
                request->context == ACL_IN_SCRIPT ? "ERR ACL failure in script:" : "NOPERM",
                text.data);
    buffer_free(&text);
    return true;
}

bool acl_refuse_nested(struct call *outer, const struct call *nested, const struct command *command,
                       const struct bytes *argv, size_t argc) {
    enum acl_context context = nested->nesting == NESTED_IN_SCRIPT ? ACL_IN_SCRIPT : ACL_AT_EXEC;
    struct acl_request request = {outer->client,    command, argv,          argc,
                                  nested->database, context, outer->command};
    size_t mark = reply_mark(nested->reply);
    if (!acl_refuse(&request, nested->reply)) return false;
    const struct buffer *output = nested->reply->output;
    outer->reach->count_refusal(outer, command,
                                (struct bytes){output->data + mark, output->length - mark});
    return true;
}

bool acl_log_in(struct call *call, struct bytes name, struct bytes password) {
    struct client *client = call->client;
    const struct acl_user *user = acl_users_find(&client->acl->users, name);
    if (acl_user_has_password(user, password) && user->is_enabled) {
        client->authenticated = true;
        if (!client->is_source) client->user = user;
        return true;
    }
    struct acl_request request = {client, call->command, .database = call->database,
                                  .context =
                                      call->nesting == NOT_NESTED ? ACL_AT_TOP : ACL_AT_EXEC};
    /* The log names the command as it was sent, and AUTH and HELLO are never run in pieces. */
    client->acl->report(client->acl,
                        &(struct acl_denial){&request, ACL_DENIED_LOGIN, name, call->argv[0]});
    reply_error(call->reply, "WRONGPASS invalid username-password pair or user is disabled.");
    return false;
}
