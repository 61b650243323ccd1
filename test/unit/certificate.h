/* TLS settings for the tests of net/, with a fresh certificate that vouches for itself. */
#pragma once

#include <criterion/criterion.h>
#include <openssl/pem.h>
#include <stdlib.h>
#include <unistd.h>

#include "net/tls.h"

static inline void write_certificate_and_key(FILE *file) {
    EVP_PKEY *key = EVP_PKEY_Q_keygen(NULL, NULL, "EC", "P-256");
    X509 *certificate = X509_new();
    X509_NAME *name = X509_get_subject_name(certificate);
    cr_assert(
        X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC, (const void *)"test", -1, -1, 0) &&
        X509_set_issuer_name(certificate, name) && X509_set_pubkey(certificate, key) &&
        X509_gmtime_adj(X509_getm_notBefore(certificate), -3600) &&
        X509_gmtime_adj(X509_getm_notAfter(certificate), 3600) &&
        X509_sign(certificate, key, EVP_sha256()) && PEM_write_X509(file, certificate) &&
        PEM_write_PrivateKey(file, key, NULL, NULL, 0, NULL, NULL));
    X509_free(certificate);
    EVP_PKEY_free(key);
}

/* It trusts only its own certificate, and asks clients for none. */
static inline struct tls *make_tls(void) {
    char path[] = "/tmp/shoal-certificate-XXXXXX";
    FILE *file = fdopen(mkstemp(path), "w");
    cr_assert_not_null(file);
    write_certificate_and_key(file);
    cr_assert_eq(fclose(file), 0);
    struct config defaults;
    config_init(&defaults);
    struct config config = defaults;
    config.tls_cert_file = config.tls_key_file = config.tls_ca_cert_file = path;
    config.tls_auth_clients = 0;
    struct tls_credentials *credentials;
    struct buffer error = {0};
    cr_assert_null(tls_credentials_load(&credentials, &config, &error), "%s", error.data);
    struct tls *tls = tls_create();
    tls_install(tls, credentials, &config);
    config_free(&defaults);
    unlink(path);
    return tls;
}
