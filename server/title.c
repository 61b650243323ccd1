/* The kernel shows the memory that held the arguments. If their last byte is not NUL, it reads on
 * into the environment, up to the first NUL. */
#include "server/title.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/base/buffer.h"
#include "core/base/memory.h"
#include "server/log.h"

enum { LONGEST_TITLE = 1024 };

static const char *program = "shoal-server";
static char *area;
static size_t arguments_size, area_size;

void title_init(int argc, char **argv) {
    if (argc < 1) return;
    char *end = area = argv[0];
    for (int i = 0; i < argc && argv[i] == end; i++) end += strlen(end) + 1;
    arguments_size = (size_t)(end - area);
    for (char **variable = environ; *variable == end; variable++) {
        *variable = memory_copy_text(end);
        end += strlen(end) + 1;
    }
    area_size = (size_t)(end - area);
    program = program_invocation_name = memory_copy_text(argv[0]);
    program_invocation_short_name = basename(program);
}

static void append_address(struct buffer *text, const struct config *config) {
    int64_t port = config->port ? config->port : config->tls_port;
    if (port)
        buffer_format(text, "%s:%" PRId64, config->bind.count ? config->bind.addresses[0] : "*",
                      port);
    else
        buffer_format(text, "unixsocket:%s", config->unixsocket);
}

static void append_variable(struct buffer *text, struct bytes name, const struct config *config,
                            const char *config_file) {
    if (bytes_is(name, "title")) buffer_format(text, "%s", program);
    if (bytes_is(name, "listen-addr")) append_address(text, config);
    if (bytes_is(name, "server-mode") && config->cluster_enabled) buffer_format(text, "[cluster]");
    if (bytes_is(name, "port")) buffer_format(text, "%" PRId64, config->port);
    if (bytes_is(name, "tls-port")) buffer_format(text, "%" PRId64, config->tls_port);
    if (bytes_is(name, "unixsocket")) buffer_format(text, "%s", config->unixsocket);
    if (bytes_is(name, "config-file")) buffer_format(text, "%s", config_file ? config_file : "-");
}

/* The option's check has seen to it that every brace is doubled or begins a known variable. */
static size_t expand(char *title, size_t size, const struct config *config,
                     const char *config_file) {
    struct buffer text = {0};
    for (const char *next = config->proc_title_template; *next; next++) {
        if (*next == '{' && *++next != '{') {
            struct bytes name = {next, strcspn(next, "}")};
            append_variable(&text, name, config, config_file);
            next += name.length;
        } else {
            buffer_format(&text, "%c", *next);
        }
    }
    while (text.length && text.data[text.length - 1] == ' ') text.length--;
    buffer_append(&text, BYTES("\0"));
    size_t length = log_escape(title, size, text.data + strspn(text.data, " "));
    buffer_free(&text);
    return length;
}

bool title_is_valid(const struct config *config) {
    char title[LONGEST_TITLE];
    return !config->set_proc_title || expand(title, sizeof title, config, NULL) > 0;
}

void title_update(const struct config *config, const char *config_file) {
    if (!config->set_proc_title || !area_size) return;
    char title[LONGEST_TITLE];
    size_t length = expand(title, sizeof title, config, config_file);
    if (length >= area_size) length = area_size - 1;
    memset(area, 0, arguments_size);
    memcpy(area, title, length);
    area[length] = '\0';
}
