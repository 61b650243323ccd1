#include "shards/deliver.h"

#include "core/base/integer.h"
#include "shards/origin.h"
#include "shards/session.h"

/* The replies of the part's next `count` jobs, which are all the session's. */
static inline struct bytes take_replies(struct session *session, struct part *part, size_t count) {
    part->jobs_delivered += count;
    const struct job *last = &part_jobs(part)[part->jobs_delivered - 1];
    if (UNLIKELY(last->flags & JOB_OVERFLOWED)) client_memory_overflow(session);
    size_t start = part->bytes_delivered;
    part->bytes_delivered = last->reply_end;
    return (struct bytes){buffer_bytes(&part->output).data + start, last->reply_end - start};
}

/* Takes the first line, ":N" or "*N", off a reply. */
static inline uint64_t take_number(struct bytes *reply) {
    uint64_t number = 0;
    size_t end = 1;
    for (; reply->data[end] != '\r'; end++)
        number = number * 10 + (uint64_t)(reply->data[end] - '0');
    *reply = (struct bytes){reply->data + end + 2, reply->length - end - 2};
    return number;
}

static void deliver_pieces(struct batch *batch, const struct delivery *delivery,
                           const uint16_t *shards) {
    enum { HEADER_ROOM = INTEGER_TEXT_MAX + 3 };
    struct buffer *joined = &batch->origin->scratch;
    joined->length = 0;
    buffer_push(joined, HEADER_ROOM);
    struct bytes verdict = {0}; /* a reply that stands for the whole */
    uint64_t total = 0;
    for (size_t i = 0; i < delivery->count; i++) {
        struct bytes piece = take_replies(delivery->session, &batch->parts[shards[i]], 1);
        if (UNLIKELY(piece.length == 0)) continue; /* its client is being dropped */
        if (piece.data[0] == '-' || delivery->join == JOIN_SAME) {
            if (!verdict.data || verdict.data[0] != '-') verdict = piece;
            continue;
        }
        total += take_number(&piece);
        buffer_append(joined, piece);
    }
    if (!verdict.data) {
        char header[HEADER_ROOM] = {delivery->join == JOIN_SUM ? ':' : '*'};
        size_t length = 1 + integer_format_unsigned(header + 1, total);
        header[length++] = '\r';
        header[length++] = '\n';
        size_t start = HEADER_ROOM - length;
        verdict =
            (struct bytes){memcpy(joined->data + start, header, length), joined->length - start};
    }
    if (!delivery->is_muted) session_write(delivery->session, verdict);
}

static inline bool deliver_pushes_before(struct mailbox *mailbox, uint64_t ticket,
                                         uint32_t sequence) {
    bool has_delivered = false;
    for (const struct push *push; (push = mailbox_peek(mailbox, ticket, sequence));
         has_delivered = true) {
        session_push(push->session, push->message, push->is_reply);
        mailbox_pop(mailbox);
    }
    return has_delivered;
}

bool deliver_pushes(struct origin *origin, uint64_t ticket) {
    return deliver_pushes_before(&origin->mailbox, ticket, SEQUENCE_BEFORE);
}

/* Replies in a row are written as one, unless a push must come between them. */
static inline void deliver_jobs(struct batch *batch, const struct delivery *delivery,
                                uint32_t sequence) {
    struct mailbox *mailbox = &batch->origin->mailbox;
    struct part *part =
        delivery->source == SOURCE_LATE ? &batch->late : &batch->parts[delivery->source];
    size_t step =
        mailbox_peek(mailbox, batch->ticket, sequence + delivery->count) ? 1 : delivery->count;
    for (size_t done = 0; done < delivery->count; done += step) {
        if (done) deliver_pushes_before(mailbox, batch->ticket, sequence + (uint32_t)done);
        struct bytes replies = take_replies(delivery->session, part, step);
        if (!delivery->is_muted) session_write(delivery->session, replies);
    }
}

static void deliver_list(struct batch *batch, const struct buffer *list, const char *origin_replies,
                         uint32_t sequence) {
    const struct delivery *deliveries = (const struct delivery *)list->data;
    for (size_t i = 0, count = list->length / sizeof *deliveries; i < count; i++) {
        const struct delivery *delivery = &deliveries[i];
        struct session *session = delivery->session;
        deliver_pushes_before(&batch->origin->mailbox, batch->ticket, sequence);
        if (delivery->source == SOURCE_ORIGIN) {
            session_write(session, (struct bytes){origin_replies, delivery->count});
            origin_replies += delivery->count;
        } else {
            if (delivery->source == SOURCE_PIECES)
                deliver_pieces(batch, delivery, batch_sources(batch) + (sequence - SEQUENCE_FIRST));
            else
                deliver_jobs(batch, delivery, sequence);
            sequence += delivery->count;
        }
        if (i + 1 == count || deliveries[i + 1].session != session) session_check_output(session);
    }
}

void deliver_batch(struct batch *batch) {
    struct session *master = batch->master.session;
    if (master && !master->is_dropped) master->applied_offset = batch->master.offset;
    deliver_list(batch, &batch->deliveries, batch->origin_replies.data, SEQUENCE_FIRST);
    deliver_list(batch, &batch->late_deliveries, batch->late_origin_replies.data, SEQUENCE_LATE);
    deliver_pushes(batch->origin, batch->ticket + 1);
}
