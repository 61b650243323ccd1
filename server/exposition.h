/* The server's statistics in Prometheus's text format. They are made from INFO, so a new field of
 * that is a new metric. Zeroed, it holds nothing. One thread at a time. */
#pragma once

#include "core/commands/call.h"

struct exposition {
    struct buffer info;
    struct buffer timings; /* of the commands */
    bool is_node, is_cluster_up;
};

/* In SCOPE_SERVER. It only copies, so as to hold the server briefly. */
void exposition_capture(struct exposition *exposition, struct call *call);

/* Appends the metrics to `text`, and frees what was captured. */
void exposition_write(struct exposition *exposition, struct buffer *text);
void exposition_free(struct exposition *exposition);
