#include "net/tls_stream.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <pthread.h>
#include <sys/socket.h>

struct tls_stream {
    pthread_mutex_t lock;
    SSL *ssl;
    unsigned owners;

    /* Records come from `input` if the stream is fed, and go to `queue` if it has one. */
    bool is_fed;
    struct bytes input;
    struct output *queue;
    struct output_pool *pool;
    int descriptor;

    short awaited;
    bool has_ended;      /* the peer has */
    int cause;           /* an errno, once it has failed */
    const char *failure; /* for EPROTO */
};

static int note_transfer(BIO *bio, ssize_t result, int direction) {
    struct tls_stream *stream = BIO_get_data(bio);
    BIO_clear_retry_flags(bio);
    if (result >= 0) return (int)result;
    if (errno == EAGAIN || errno == EINTR)
        BIO_set_flags(bio, direction | BIO_FLAGS_SHOULD_RETRY);
    else
        stream->cause = errno;
    return -1;
}

static ssize_t take_input(struct bytes *input, char *target, size_t size) {
    if (input->length == 0) {
        errno = EAGAIN;
        return -1;
    }
    if (size > input->length) size = input->length;
    memcpy(target, input->data, size);
    *input = (struct bytes){input->data + size, input->length - size};
    return (ssize_t)size;
}

static int read_records(BIO *bio, char *target, int size) {
    struct tls_stream *stream = BIO_get_data(bio);
    ssize_t result = stream->is_fed ? take_input(&stream->input, target, (size_t)size)
                                    : recv(stream->descriptor, target, (size_t)size, MSG_DONTWAIT);
    if (result == 0) stream->has_ended = true;
    return note_transfer(bio, result, BIO_FLAGS_READ);
}

static int write_records(BIO *bio, const char *data, int size) {
    struct tls_stream *stream = BIO_get_data(bio);
    ssize_t result = size;
    if (stream->queue)
        output_append(stream->queue, stream->pool, (struct bytes){data, (size_t)size});
    else if (stream->descriptor >= 0)
        result = send(stream->descriptor, data, (size_t)size, MSG_DONTWAIT | MSG_NOSIGNAL);
    return note_transfer(bio, result, BIO_FLAGS_WRITE);
}

static long control_records(BIO *bio, int request, long number, void *pointer) {
    (void)number;
    (void)pointer;
    const struct tls_stream *stream = BIO_get_data(bio);
    return request == BIO_CTRL_FLUSH || (request == BIO_CTRL_EOF && stream->has_ended);
}

static BIO_METHOD *transport;

static void make_transport(void) {
    transport = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "shoal");
    CHECK(transport && BIO_meth_set_read(transport, read_records) &&
          BIO_meth_set_write(transport, write_records) &&
          BIO_meth_set_ctrl(transport, control_records));
}

struct tls_stream *tls_stream_on_socket(struct tls *tls, enum tls_role role, int descriptor) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    SSL *ssl = tls_begin(tls, role);
    if (!ssl) return NULL;
    pthread_once(&once, make_transport);
    BIO *bio = BIO_new(transport);
    CHECK(bio && "out of memory for a connection");
    struct tls_stream *stream = memory_reallocate_uncounted(NULL, sizeof *stream);
    *stream = (struct tls_stream){.lock = PTHREAD_MUTEX_INITIALIZER,
                                  .ssl = ssl,
                                  .owners = 1,
                                  .descriptor = descriptor,
                                  .awaited = role == TLS_CLIENT ? POLLOUT : POLLIN};
    BIO_set_data(bio, stream);
    BIO_set_init(bio, 1);
    SSL_set_bio(ssl, bio, bio);
    return stream;
}

struct tls_stream *tls_stream_on_queue(struct tls *tls, struct output *queue,
                                       struct output_pool *pool) {
    struct tls_stream *stream = tls_stream_on_socket(tls, TLS_SERVER, -1);
    if (!stream) return NULL;
    stream->is_fed = true;
    stream->queue = queue;
    stream->pool = pool;
    return stream;
}

void tls_stream_share(struct tls_stream *stream, int descriptor) {
    pthread_mutex_lock(&stream->lock);
    stream->owners++;
    stream->queue = NULL;
    stream->descriptor = descriptor;
    pthread_mutex_unlock(&stream->lock);
}

void tls_stream_release(struct tls_stream *stream) {
    pthread_mutex_lock(&stream->lock);
    bool is_last = --stream->owners == 0;
    stream->descriptor = -1;
    if (!stream->cause) stream->cause = EPIPE;
    pthread_mutex_unlock(&stream->lock);
    if (!is_last) return;
    /* Otherwise OpenSSL would forget the session of a client that just hung up. */
    if (!stream->failure) SSL_set_shutdown(stream->ssl, SSL_SENT_SHUTDOWN);
    SSL_free(stream->ssl);
    pthread_mutex_destroy(&stream->lock);
    free(stream);
}

/* SSL_get_error takes anything in the thread's queue of errors for the last call's. */
static void enter(struct tls_stream *stream) {
    pthread_mutex_lock(&stream->lock);
    if (UNLIKELY(ERR_peek_error())) ERR_clear_error();
}

/* Returns `result`, with errno set if that is negative. */
static ssize_t leave(struct tls_stream *stream, ssize_t result) {
    int cause = stream->cause ? stream->cause : EAGAIN;
    pthread_mutex_unlock(&stream->lock);
    if (result < 0) errno = cause;
    return result;
}

static void fail(struct tls_stream *stream, const char *failure) {
    stream->cause = EPROTO;
    stream->failure = failure;
}

/* After a read or write that moved no plain text. */
static void note_stop(struct tls_stream *stream) {
    int error = SSL_get_error(stream->ssl, 0);
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE) {
        stream->awaited = error == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT;
    } else if (stream->cause) {
        ERR_clear_error();
    } else if (error == SSL_ERROR_ZERO_RETURN || stream->has_ended) {
        stream->has_ended = true;
        if (!SSL_is_init_finished(stream->ssl)) fail(stream, "the peer left during the handshake");
    } else {
        long verdict = SSL_get_verify_result(stream->ssl);
        const char *reason = tls_take_error();
        fail(stream, verdict == X509_V_OK ? reason : X509_verify_cert_error_string(verdict));
    }
}

static bool may_read_on(const struct tls_stream *stream, size_t done, size_t size) {
    if (stream->cause || stream->has_ended || done == size) return false;
    if (stream->is_fed) return stream->input.length > 0 || SSL_pending(stream->ssl) > 0;
    return done == 0 || size - done >= TLS_RECORD_SIZE;
}

ssize_t tls_stream_read(struct tls_stream *stream, struct bytes *input, char *data, size_t size) {
    enter(stream);
    if (input) stream->input = *input;
    size_t done = 0;
    for (size_t length; may_read_on(stream, done, size); done += length) {
        if (SSL_read_ex(stream->ssl, data + done, size - done, &length)) continue;
        note_stop(stream);
        /* The next read reports the end, and poll must ask for that read. */
        if (done && !input && (stream->cause || stream->has_ended))
            shutdown(stream->descriptor, SHUT_RD);
        break;
    }
    if (input) *input = stream->input;
    stream->input = (struct bytes){0};
    return leave(stream, done || (stream->has_ended && !stream->cause) ? (ssize_t)done : -1);
}

ssize_t tls_stream_write(struct tls_stream *stream, struct bytes data) {
    enter(stream);
    if (stream->cause) return leave(stream, -1);
    size_t length = data.length < TLS_RECORD_SIZE ? data.length : TLS_RECORD_SIZE;
    if (SSL_write_ex(stream->ssl, data.data, length, &length))
        return leave(stream, (ssize_t)length);
    note_stop(stream);
    /* The writer of a shared stream would never learn when the loop has read the rest. */
    if (!stream->cause && stream->owners > 1 && stream->awaited == POLLIN)
        fail(stream, "the peer sent part of a TLS message");
    if (!stream->cause && stream->has_ended && !SSL_want_write(stream->ssl)) stream->cause = EPIPE;
    return leave(stream, -1);
}

void tls_stream_end(struct tls_stream *stream) {
    enter(stream);
    if (!stream->cause && SSL_is_init_finished(stream->ssl) &&
        !(SSL_get_shutdown(stream->ssl) & SSL_SENT_SHUTDOWN))
        (void)SSL_shutdown(stream->ssl);
    if (!stream->cause) stream->cause = EPIPE;
    leave(stream, 0);
}

short tls_stream_awaited(struct tls_stream *stream) {
    pthread_mutex_lock(&stream->lock);
    short awaited = stream->awaited;
    if (SSL_is_init_finished(stream->ssl)) awaited = 0;
    pthread_mutex_unlock(&stream->lock);
    return awaited;
}

const char *tls_stream_failure(struct tls_stream *stream) {
    pthread_mutex_lock(&stream->lock);
    const char *failure = stream->failure;
    pthread_mutex_unlock(&stream->lock);
    return failure;
}
