#include "server/startup.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/base/memory.h"
#include "net/tls.h"
#include "server/config_files.h"
#include "server/log.h"
#include "server/placement.h"
#include "server/process.h"
#include "server/title.h"

static const char command_line[] = "command line";

static void print_help(void) {
    printf("Usage: shoal-server [FILE] [--OPTION VALUE ...] [-]\n"
           "       shoal-server --check-config FILE [--OPTION VALUE ...]\n"
           "       shoal-server --help | --version\n"
           "\n"
           "FILE is in the format of redis.conf, and - reads that format from standard input.\n"
           "--check-config reads and checks the settings, and starts nothing.\n"
           "Options on the command line override the others. For example:\n"
           "\n"
           "  shoal-server --port 7000 --maxmemory 2gb --maxmemory-policy allkeys-lru\n"
           "\n"
           "Options, with their defaults:\n");
    for (size_t i = 0; i < OPTION_COUNT; i++) {
        const struct option *option = &option_table[i];
        if (option->status != OPTION_WORKS) continue;
        printf("  --%s %s\n      %s\n", option->name, *option->initial ? option->initial : "\"\"",
               option->help);
        for (size_t j = 0; option->choices && option->choices[j]; j++)
            printf("%s%s%s", j ? ", " : "      One of: ", option->choices[j],
                   option->choices[j + 1] ? "" : "\n");
    }
    printf("\nThe other directives of Redis 7.2 are checked, and the log names those without "
           "effect.\n");
}

static bool is_name(const char *argument) {
    return strncmp(argument, "--", 2) == 0;
}

static bool is_either(const char *argument, const char *one, const char *other) {
    return strcmp(argument, one) == 0 || strcmp(argument, other) == 0;
}

/* The arguments that the option at argv[0] takes, itself included. The one after a bare name is a
 * value whatever it looks like, as a password may start with "--". A list can do without. */
static int option_span(int argc, char **argv) {
    const struct option *option = option_find(bytes_of(argv[0] + 2));
    int span = argc > 1 && option && !option_takes_list(option) ? 2 : 1;
    while (span < argc && !is_name(argv[span]) && !is_either(argv[span], "-h", "-v")) span++;
    return span;
}

/* The arguments after the program's name. */
struct invocation {
    const char *file;
    bool only_checks, reads_input;
    char **options;
    int count;
};

static struct invocation parse_invocation(int argc, char **argv) {
    struct invocation invocation = {.options = argv + 1, .count = argc - 1};
    invocation.only_checks = argc > 1 && strcmp(argv[1], "--check-config") == 0;
    invocation.options += invocation.only_checks;
    invocation.count -= invocation.only_checks;
    for (; invocation.count > 0; invocation.options++, invocation.count--) {
        const char *argument = *invocation.options;
        if (strcmp(argument, "-") == 0) {
            invocation.reads_input = true;
        } else if (*argument != '-' && !invocation.file) {
            invocation.file = argument;
        } else {
            break;
        }
    }
    /* A last "-" is a value only where an option would otherwise have none. */
    if (invocation.count > 1 && strcmp(argv[argc - 1], "-") == 0 &&
        !(is_name(argv[argc - 2]) && option_find(bytes_of(argv[argc - 2] + 2)))) {
        invocation.reads_input = true;
        invocation.count--;
    }
    return invocation;
}

static bool answer_question(struct invocation invocation) {
    for (int i = 0; i < invocation.count;) {
        char **arguments = invocation.options + i;
        if (is_either(*arguments, "-h", "--help")) {
            print_help();
            return true;
        }
        if (is_either(*arguments, "-v", "--version")) {
            printf("shoal-server %s\n", SHOAL_VERSION);
            return true;
        }
        i += is_name(*arguments) ? option_span(invocation.count - i, arguments) : 1;
    }
    return false;
}

/* Takes `--name value ...`, `--name=value`, or "--name value" as one argument. */
static bool take_option(struct config_loader *loader, int count, char **arguments,
                        struct arena *arena) {
    const char *name = arguments[0] + 2, *rest = name + strcspn(name, "= \t");
    struct bytes joined = bytes_of(rest + (*rest != '\0'));
    struct words first = {&joined, *rest == '='};
    if (*rest && *rest != '=' && !words_split(joined, arena, &first))
        return config_loader_fail(loader, "%s: unbalanced quotes", command_line);

    size_t most = first.count + (size_t)count + 1;
    struct words words = {memory_reallocate_uncounted(NULL, most * sizeof(struct bytes)), 0};
    words.list[words.count++] = (struct bytes){name, (size_t)(rest - name)};
    for (size_t i = 0; i < first.count; i++) words.list[words.count++] = first.list[i];
    for (int i = 1; i < count; i++) words.list[words.count++] = bytes_of(arguments[i]);
    /* Redis reads a bare --save as `save ""`, and container images rely on it. */
    if (words.count == 1 && bytes_is(words.list[0], "save")) words.list[words.count++] = BYTES("");
    bool valid = config_loader_take(loader, command_line, words);
    free(words.list);
    return valid;
}

static bool take_options(struct config_loader *loader, int count, char **arguments) {
    if (count > 0 && !is_name(*arguments))
        return config_loader_fail(loader,
                                  "%s: expected at most one file, then options that start with "
                                  "\"--\"; see --help",
                                  command_line);
    struct arena arena = {0};
    bool valid = true;
    for (int i = 0; valid && i < count;) {
        int span = option_span(count - i, arguments + i);
        valid = take_option(loader, span, arguments + i, &arena);
        i += span;
    }
    arena_free(&arena);
    return valid;
}

/* CONFIG GET gives `dir` as an absolute path. */
static bool record_directory(struct config_loader *loader) {
    char *directory = getcwd(NULL, 0);
    if (!directory)
        return config_loader_fail(loader, "cannot find the working directory: %s", strerror(errno));
    bool valid = option_set(&option_table[OPTION_ID_dir], loader->config, bytes_of(directory),
                            &loader->error);
    free(directory);
    return valid;
}

/* Frees the cause. */
static bool blame(struct config_loader *loader, enum option_id id, struct buffer *cause) {
    loader->place = loader->set_at[id];
    config_loader_fail(loader, "'%s': %s", option_table[id].name, cause->data);
    buffer_free(cause);
    return false;
}

/* What the table of options cannot judge by itself. */
static bool check_process_options(struct config_loader *loader) {
    static const enum option_id lists[] = {OPTION_ID_server_cpulist, OPTION_ID_bio_cpulist,
                                           OPTION_ID_bgsave_cpulist, OPTION_ID_aof_rewrite_cpulist};
    struct buffer cause = {0};
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        struct buffer list = {0};
        option_format(&option_table[lists[i]], loader->config, &list);
        buffer_append(&list, BYTES("\0"));
        bool is_valid = placement_check(list.data, &cause);
        buffer_free(&list);
        if (!is_valid) return blame(loader, lists[i], &cause);
    }
    if (title_is_valid(loader->config)) return true;
    buffer_format(&cause, "it gives an empty title");
    return blame(loader, OPTION_ID_proc_title_template, &cause);
}

/* A start does this later, and keeps the result. */
static bool check_tls_files(struct config_loader *loader) {
    if (!tls_is_wanted(loader->config)) return true;
    struct tls_credentials *credentials = NULL;
    struct buffer cause = {0};
    const char *culprit = tls_check(loader->config, &cause);
    if (!culprit) culprit = tls_credentials_load(&credentials, loader->config, &cause);
    tls_credentials_free(credentials);
    if (culprit) {
        loader->place = loader->set_at[option_find(bytes_of(culprit)) - option_table];
        config_loader_fail(loader, "%s", cause.data);
    }
    buffer_free(&cause);
    return !culprit;
}

/* It creates nothing, as a log that root's check left behind would lock the service out. */
static bool could_write(char *path) {
    int descriptor = open(path, O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (descriptor >= 0) close(descriptor);
    return descriptor >= 0 || (errno == ENOENT && access(dirname(path), W_OK | X_OK) == 0);
}

static bool open_log(struct config_loader *loader, bool only_checks) {
    const struct config *config = loader->config;
    if (!only_checks) {
        log_set_level(config->loglevel);
        log_set_role(config->replicaof.host[0]);
        if (config->syslog_enabled) log_open_syslog(config);
    }
    if (!*config->logfile) return true;
    char *path = process_absolute_path(config->logfile);
    bool is_usable = only_checks ? could_write(path) : log_open(path);
    struct buffer cause = {0};
    if (!is_usable)
        buffer_format(&cause, "cannot write '%s': %s", config->logfile, strerror(errno));
    free(path);
    return is_usable || blame(loader, OPTION_ID_logfile, &cause);
}

static bool has_settings(const struct config_loader *loader) {
    for (size_t i = 0; i < OPTION_COUNT; i++)
        if (loader->set_at[i].line) return true;
    return false;
}

static void report(enum log_level level, const char *message) {
    log_write(level, "%s", message);
}

static void report_to_user(enum log_level level, const char *message) {
    log_complain("%s: %s", level == LOG_LEVEL_WARNING ? "warning" : "note", message);
}

static void report_doubts(struct config_loader *loader, const char *empty_source,
                          void (*tell)(enum log_level level, const char *message)) {
    /* A failed template or copy leaves such a file, and with it no password. */
    if (empty_source) {
        struct buffer message = {0};
        buffer_format(&message, "%s sets no option", empty_source);
        tell(LOG_LEVEL_WARNING, message.data);
        buffer_free(&message);
    }
    config_loader_finish(loader, tell);
}

enum startup_outcome startup_configure(int argc, char **argv, struct config *config,
                                       char **config_file) {
    *config_file = NULL;
    struct invocation invocation = parse_invocation(argc, argv);
    if (answer_question(invocation)) return STARTUP_DONE;
    if (invocation.only_checks && !invocation.file && !invocation.reads_input) {
        log_complain("--check-config needs a file, or - for standard input");
        return STARTUP_FAILED;
    }

    /* Before `dir` changes what a relative path means. */
    char *path = invocation.file ? process_absolute_path(invocation.file) : NULL;
    struct config_files files;
    struct config_loader *loader = &files.loader;
    config_files_init(&files, config);
    bool valid = (!invocation.file || config_files_read(&files, invocation.file)) &&
                 (!invocation.reads_input || config_files_read_input(&files));
    bool empty = (path || invocation.reads_input) && !has_settings(loader);
    valid = valid && take_options(loader, invocation.count, invocation.options) &&
            config_loader_check(loader) && check_process_options(loader) &&
            record_directory(loader) && open_log(loader, invocation.only_checks) &&
            (!invocation.only_checks || check_tls_files(loader));
    if (valid) {
        const char *source = path ? path : "Standard input";
        report_doubts(loader, empty ? source : NULL,
                      invocation.only_checks ? report_to_user : report);
        *config_file = path;
    } else {
        log_complain("%s", loader->error.data);
        free(path);
    }
    config_loader_free(loader);
    if (!valid) return STARTUP_FAILED;
    return invocation.only_checks ? STARTUP_CHECK : STARTUP_SERVE;
}
