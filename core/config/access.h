/* Users and renamed commands, from the lines that declare them. No message made here quotes a word
 * of a user's line, as any might be part of a password. One thread at a time. */
#pragma once

#include "core/acl/users.h"
#include "core/config/lines.h"

/* On failure these append the place and the cause to `error`. */

/* Adds the lines of an ACL file. Its words are separated by white space and never quoted. */
bool config_access_read_file(const char *source, struct bytes text, struct config_lines *lines,
                             struct buffer *error);

/* NULL on failure. */
struct acl_user *config_access_make_user(const struct config_line *line,
                                         const struct acl_grammar *grammar, struct buffer *error);

/* Whether some word is not UTF-8. */
bool config_access_has_legacy_text(const struct config_line *line);

/* Fills the empty set, or leaves it empty. Unless a line declares the default user, that has every
 * right and `password`. */
bool config_access_make_users(const struct config_lines *lines, const struct acl_grammar *grammar,
                              const char *password, struct acl_users *users, struct buffer *error);

/* Acts on `rename-command`. */
bool config_access_rename(const struct config_lines *lines, struct command_table *table,
                          struct buffer *error);
