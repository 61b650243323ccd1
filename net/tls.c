#include "net/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/base/memory.h"

enum { AUTH_NO, AUTH_YES, AUTH_OPTIONAL }; /* tls-auth-clients */
enum { DEMAND_CERTIFICATE = SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT };

struct tls_credentials {
    SSL_CTX *server;
    SSL_CTX *client; /* NULL if the server's certificate serves for both */
};

struct tls {
    pthread_mutex_t lock;
    struct tls_credentials *credentials;
    int client_verification;
};

/* An option's name and value. */
struct setting {
    const char *name, *value;
};

struct identity {
    struct setting certificate, key, password;
};

struct loading {
    const struct config *config;
    struct buffer *error;
    const char *culprit;
};

const char *tls_take_error(void) {
    unsigned long code = ERR_peek_error();
    const char *reason = ERR_SYSTEM_ERROR(code) ? strerrordesc_np(ERR_GET_REASON(code))
                                                : ERR_reason_error_string(code);
    ERR_clear_error();
    return reason ? reason : "unknown error";
}

static bool refuse(struct loading *loading, struct setting setting, const char *fault,
                   const char *cause) {
    loading->culprit = setting.name;
    buffer_format(loading->error, "%s %s%s%s", setting.name, fault, cause ? ": " : "",
                  cause ? cause : "");
    return false;
}

/* OpenSSL would wait on a pipe for ever, and take any path for a directory. */
static bool check_path(struct loading *loading, struct setting path, mode_t kind) {
    struct stat status;
    bool exists = stat(path.value, &status) == 0;
    if (exists && (status.st_mode & S_IFMT) != kind)
        return refuse(loading, path, kind == S_IFDIR ? "is not a directory" : "is not a file",
                      NULL);
    return (exists && access(path.value, kind == S_IFDIR ? X_OK : R_OK) == 0) ||
           refuse(loading, path, "cannot be read", strerrordesc_np(errno));
}

struct password_request {
    const char *password;
    bool was_made;
};

/* Without this OpenSSL would prompt on the terminal. */
static int give_password(char *target, int size, int is_writing, void *context) {
    (void)is_writing;
    struct password_request *request = context;
    if (!request) return -1;
    request->was_made = true;
    struct bytes password = bytes_of(request->password);
    if (password.length == 0 || password.length > (size_t)size) return -1;
    memcpy(target, password.data, password.length);
    return (int)password.length;
}

static bool load_key(struct loading *loading, SSL_CTX *context, const struct identity *identity) {
    if (!check_path(loading, identity->key, S_IFREG)) return false;
    struct password_request request = {identity->password.value};
    BIO *file = BIO_new_file(identity->key.value, "r");
    EVP_PKEY *key = file ? PEM_read_bio_PrivateKey(file, NULL, give_password, &request) : NULL;
    BIO_free(file);
    if (!key && request.was_made)
        return refuse(loading, identity->password,
                      request.password[0] ? "does not open the key"
                                          : "is needed, as the key is encrypted",
                      NULL);
    if (!key) return refuse(loading, identity->key, "holds no private key in PEM form", NULL);
    bool fits = X509_check_private_key(SSL_CTX_get0_certificate(context), key) &&
                SSL_CTX_use_PrivateKey(context, key);
    EVP_PKEY_free(key);
    return fits || refuse(loading, identity->key, "is not the key of the certificate", NULL);
}

static bool load_identity(struct loading *loading, SSL_CTX *context,
                          const struct identity *identity) {
    if (!check_path(loading, identity->certificate, S_IFREG)) return false;
    SSL_CTX_set_default_passwd_cb(context, give_password);
    if (SSL_CTX_use_certificate_chain_file(context, identity->certificate.value) != 1)
        return refuse(loading, identity->certificate, "holds no usable certificate in PEM form",
                      tls_take_error());
    return load_key(loading, context, identity);
}

static bool load_authorities(struct loading *loading, SSL_CTX *context) {
    struct setting file = {"tls-ca-cert-file", loading->config->tls_ca_cert_file};
    struct setting directory = {"tls-ca-cert-dir", loading->config->tls_ca_cert_dir};
    if (file.value[0] && !check_path(loading, file, S_IFREG)) return false;
    if (file.value[0] && !SSL_CTX_load_verify_file(context, file.value))
        return refuse(loading, file, "holds no certificates in PEM form", tls_take_error());
    if (!directory.value[0]) return true;
    return check_path(loading, directory, S_IFDIR) &&
           (SSL_CTX_load_verify_dir(context, directory.value) ||
            refuse(loading, directory, "cannot be used", tls_take_error()));
}

static bool choose_protocols(struct loading *loading, SSL_CTX *context) {
    static const struct {
        const char *name;
        uint64_t exclusion;
    } versions[] = {{"tlsv1", SSL_OP_NO_TLSv1},
                    {"tlsv1.1", SSL_OP_NO_TLSv1_1},
                    {"tlsv1.2", SSL_OP_NO_TLSv1_2},
                    {"tlsv1.3", SSL_OP_NO_TLSv1_3}};
    struct setting protocols = {"tls-protocols", loading->config->tls_protocols};
    uint64_t chosen = 0;
    for (const char *rest = protocols.value; *(rest += strspn(rest, " "));) {
        struct bytes word = {rest, strcspn(rest, " ")};
        size_t i = 0;
        while (i < COUNT_OF(versions) && !bytes_is(word, versions[i].name)) i++;
        if (i == COUNT_OF(versions))
            return refuse(loading, protocols, "may name only TLSv1, TLSv1.1, TLSv1.2 and TLSv1.3",
                          NULL);
        chosen |= versions[i].exclusion;
        rest += word.length;
    }
    /* What is asked for by name overrides the system's openssl.cnf. */
    if (chosen) SSL_CTX_set_min_proto_version(context, 0);
    if (!chosen) chosen = SSL_OP_NO_TLSv1_2 | SSL_OP_NO_TLSv1_3;
    SSL_CTX_set_options(context, SSL_OP_NO_SSL_MASK & ~chosen);
    return true;
}

static bool choose_ciphers(struct loading *loading, SSL_CTX *context) {
    struct setting ciphers = {"tls-ciphers", loading->config->tls_ciphers};
    struct setting suites = {"tls-ciphersuites", loading->config->tls_ciphersuites};
    if (ciphers.value[0] && !SSL_CTX_set_cipher_list(context, ciphers.value))
        return refuse(loading, ciphers, "names no cipher that OpenSSL has", NULL);
    if (suites.value[0] && !SSL_CTX_set_ciphersuites(context, suites.value))
        return refuse(loading, suites, "names no suite that OpenSSL has", NULL);
    if (loading->config->tls_prefer_server_ciphers)
        SSL_CTX_set_options(context, SSL_OP_CIPHER_SERVER_PREFERENCE);
    return true;
}

static bool load_dh_parameters(struct loading *loading, SSL_CTX *context) {
    struct setting path = {"tls-dh-params-file", loading->config->tls_dh_params_file};
    SSL_CTX_set_dh_auto(context, !path.value[0]);
    if (!path.value[0]) return true;
    if (!check_path(loading, path, S_IFREG)) return false;
    BIO *file = BIO_new_file(path.value, "r");
    EVP_PKEY *parameters = file ? PEM_read_bio_Parameters(file, NULL) : NULL;
    BIO_free(file);
    bool is_dh =
        parameters && (EVP_PKEY_is_a(parameters, "DH") || EVP_PKEY_is_a(parameters, "DHX"));
    ERR_clear_error();
    if (is_dh && SSL_CTX_set0_tmp_dh_pkey(context, parameters)) return true;
    EVP_PKEY_free(parameters);
    return is_dh ? refuse(loading, path, "cannot be used", tls_take_error())
                 : refuse(loading, path, "holds no Diffie-Hellman parameters in PEM form", NULL);
}

static void set_up_resumption(SSL_CTX *context, const struct config *config) {
    bool resumes = config->tls_session_caching;
    SSL_CTX_set_session_cache_mode(context, resumes ? SSL_SESS_CACHE_SERVER : SSL_SESS_CACHE_OFF);
    SSL_CTX_sess_set_cache_size(context, config->tls_session_cache_size);
    SSL_CTX_set_timeout(context, config->tls_session_cache_timeout);
    SSL_CTX_set_num_tickets(context, resumes);
    if (!resumes) SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
}

static bool make_context(struct loading *loading, SSL_CTX **made, const struct identity *identity) {
    SSL_CTX *context = *made = SSL_CTX_new(TLS_method());
    if (!context) return refuse(loading, identity->certificate, "cannot be used", tls_take_error());
    /* RESP shows by itself where it is cut short, so an end without notice is an ordinary one. */
    SSL_CTX_set_options(context, SSL_OP_NO_COMPRESSION | SSL_OP_NO_RENEGOTIATION |
                                     SSL_OP_IGNORE_UNEXPECTED_EOF);
    SSL_CTX_set_mode(context, SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER | SSL_MODE_ENABLE_PARTIAL_WRITE |
                                  SSL_MODE_RELEASE_BUFFERS);
    /* The ciphers come first: they may set the security level that a certificate must meet. */
    return choose_protocols(loading, context) && choose_ciphers(loading, context) &&
           load_identity(loading, context, identity) && load_authorities(loading, context);
}

const char *tls_check(const struct config *config, struct buffer *error) {
    const char *missing = NULL;
    if (config->tls_client_cert_file[0] && !config->tls_client_key_file[0])
        missing = "tls-client-key-file";
    if (!config->tls_key_file[0]) missing = "tls-key-file";
    if (!config->tls_cert_file[0]) missing = "tls-cert-file";
    if (missing) {
        buffer_format(error, "%s is not set", missing);
        return missing;
    }
    const char *verifier = config->tls_replication               ? "tls-replication"
                           : config->tls_cluster                 ? "tls-cluster"
                           : config->tls_auth_clients != AUTH_NO ? "tls-auth-clients"
                                                                 : NULL;
    if (!verifier || config->tls_ca_cert_file[0] || config->tls_ca_cert_dir[0]) return NULL;
    buffer_format(error, "%s needs tls-ca-cert-file or tls-ca-cert-dir", verifier);
    return "tls-ca-cert-file";
}

const char *tls_credentials_load(struct tls_credentials **credentials, const struct config *config,
                                 struct buffer *error) {
    /* Its clean-up at exit would pull the library from under threads that still run. */
    OPENSSL_init_ssl(OPENSSL_INIT_NO_ATEXIT, NULL);
    ERR_clear_error();
    const struct identity server = {{"tls-cert-file", config->tls_cert_file},
                                    {"tls-key-file", config->tls_key_file},
                                    {"tls-key-file-pass", config->tls_key_file_pass}};
    const struct identity client = {{"tls-client-cert-file", config->tls_client_cert_file},
                                    {"tls-client-key-file", config->tls_client_key_file},
                                    {"tls-client-key-file-pass", config->tls_client_key_file_pass}};
    struct loading loading = {config, error};
    struct tls_credentials *loaded = memory_reallocate_uncounted(NULL, sizeof *loaded);
    *loaded = (struct tls_credentials){0};
    if (make_context(&loading, &loaded->server, &server) &&
        load_dh_parameters(&loading, loaded->server) &&
        (!client.certificate.value[0] || make_context(&loading, &loaded->client, &client))) {
        set_up_resumption(loaded->server, config);
        *credentials = loaded;
    } else {
        tls_credentials_free(loaded);
    }
    ERR_clear_error();
    return loading.culprit;
}

void tls_credentials_free(struct tls_credentials *credentials) {
    if (!credentials) return;
    SSL_CTX_free(credentials->server); /* each connection has a reference of its own */
    SSL_CTX_free(credentials->client);
    free(credentials);
}

struct tls *tls_create(void) {
    struct tls *tls = memory_reallocate_uncounted(NULL, sizeof *tls);
    *tls = (struct tls){.lock = PTHREAD_MUTEX_INITIALIZER};
    return tls;
}

void tls_free(struct tls *tls) {
    tls_credentials_free(tls->credentials);
    free(tls);
}

void tls_install(struct tls *tls, struct tls_credentials *credentials,
                 const struct config *config) {
    static const int verifications[] = {[AUTH_NO] = SSL_VERIFY_NONE,
                                        [AUTH_YES] = DEMAND_CERTIFICATE,
                                        [AUTH_OPTIONAL] = SSL_VERIFY_PEER};
    pthread_mutex_lock(&tls->lock);
    struct tls_credentials *former = credentials ? tls->credentials : NULL;
    if (credentials) tls->credentials = credentials;
    tls->client_verification = verifications[config->tls_auth_clients];
    pthread_mutex_unlock(&tls->lock);
    tls_credentials_free(former);
}

SSL *tls_begin(struct tls *tls, enum tls_role role) {
    pthread_mutex_lock(&tls->lock);
    const struct tls_credentials *credentials = tls->credentials;
    SSL *ssl = NULL;
    if (credentials)
        ssl = SSL_new(role == TLS_CLIENT && credentials->client ? credentials->client
                                                                : credentials->server);
    int verification = role == TLS_SERVER ? tls->client_verification : DEMAND_CERTIFICATE;
    pthread_mutex_unlock(&tls->lock);
    if (!ssl) return NULL;
    SSL_set_verify(ssl, verification, NULL);
    if (role == TLS_CLIENT) {
        SSL_set_connect_state(ssl);
        return ssl;
    }
    /* A resumed session shows no certificate, so it holds only under the rule that admitted it. */
    SSL_set_session_id_context(ssl, &(unsigned char){(unsigned char)verification}, 1);
    if (role == TLS_SERVER_TO_NODES) SSL_set_num_tickets(ssl, 0); /* they never resume */
    SSL_set_accept_state(ssl);
    return ssl;
}
