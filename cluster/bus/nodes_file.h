/* The text of nodes.conf, whose lines CLUSTER NODES shares. One thread at a time. */
#pragma once

#include "cluster/bus/machine.h"

/* Fills an empty machine. A text that has only blank lines leaves it empty. Returns false, with the
 * line and the cause in `error`, if the text is damaged. */
bool nodes_file_read(struct machine *machine, struct bytes text, struct buffer *error);

void nodes_file_write(const struct machine *machine, struct buffer *text);

/* A line of CLUSTER NODES, without its end, for a client that does or does not use TLS. */
void nodes_file_describe(const struct machine *machine, struct member *member, bool is_secure,
                         struct buffer *text);

/* The epoch that clients are shown: a replica has its master's, and this node what it has saved. */
uint64_t nodes_file_shown_epoch(const struct machine *machine, struct member *member);
