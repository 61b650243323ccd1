/* Recognises what people type or paste into a configuration by mistake. Private to core/config/.
 * Any thread. */
#pragma once

#include "core/base/buffer.h"

/* These return a message for the user, or NULL. */

/* For any line, even a comment: the whole of a file in UTF-16 might pass for comments. */
const char *mistake_in_encoding(struct bytes line);

/* For text outside quotes that would be misread: a typographic quote, an invisible space or a
 * comment after the values. With `hashes_are_values`, # starts no comment. */
const char *mistake_in_line(struct bytes line, bool hashes_are_values);

/* For a value that opens with a typographic quote. */
const char *mistake_in_value(struct bytes value);

/* The likely cause in a line that has already failed. */
const char *mistake_behind_failure(struct bytes line);

/* Whether the text has bytes outside ASCII that do not have the form of UTF-8. */
bool mistake_is_legacy_text(struct bytes text);

/* Appends that `name` is no directive, and the nearest one if any is near. */
void mistake_describe_name(struct bytes name, struct buffer *message);
