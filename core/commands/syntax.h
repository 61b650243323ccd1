/* Reads the `syntax` of a command's row into the tree that COMMAND DOCS gives. Any thread.
 *
 *   word      a value; without a lower-case letter it stands for itself, as NX does
 *   [a b]     optional
 *   <a b>     a required group
 *   [a b|c]   either "a b" or "c". Outside any brackets the bar joins only its two neighbours.
 *             So a keyword with a choice after it is "[a <b|c>]".
 *   [a ...]   any number of times; "a [a ...]" is at least once */
#pragma once

#include "core/base/arena.h"
#include "core/base/bytes.h"

enum syntax_kind { SYNTAX_VALUE, SYNTAX_TOKEN, SYNTAX_SEQUENCE, SYNTAX_CHOICE };

struct syntax {
    enum syntax_kind kind;
    bool optional, repeats;
    struct bytes text;           /* where it was read from */
    struct syntax *parts, *next; /* the first of its parts, and the part that follows it */
};

/* The first of the arguments, or NULL if there are none. They live in the arena. */
struct syntax *syntax_parse(const char *text, struct arena *arena);
