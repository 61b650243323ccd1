#include <criterion/criterion.h>
#include <stdio.h>

#include "core/config/loader.h"

static struct config config;
static struct config_loader loader;
static struct buffer shown, error, reports, visits;

static bool include(struct config_loader *including, const char *pattern) {
    buffer_format(&visits, "include %s;", pattern);
    const char *text = strcmp(pattern, "bad") == 0 ? "\nport x" : "port 2\ntimeout 2";
    return config_loader_read(including, pattern, bytes_of(text));
}

static bool enter(struct config_loader *entering, const char *directory) {
    (void)entering;
    buffer_format(&visits, "dir %s;", directory);
    return true;
}

static void report(enum log_level level, const char *message) {
    buffer_format(&reports, "%c %s\n", level == LOG_LEVEL_WARNING ? '#' : '*', message);
}

static void set_up(void) {
    config_init(&config);
    loader = (struct config_loader){&config, include, enter};
    buffer_format(&reports, "%s", "");
}

static void tear_down(void) {
    config_loader_free(&loader);
    config_free(&config);
    buffer_free(&shown);
    buffer_free(&error);
    buffer_free(&reports);
    buffer_free(&visits);
}

TestSuite(config, .init = set_up, .fini = tear_down);

static const char *get(const char *name) {
    shown.length = 0;
    option_format(option_find(bytes_of(name)), &config, &shown);
    buffer_format(&shown, "%s", "");
    return shown.data;
}

/* The new value, or the error. */
static const char *set(const char *name, const char *text) {
    error.length = 0;
    return option_set(option_find(bytes_of(name)), &config, bytes_of(text), &error) ? get(name)
                                                                                    : error.data;
}

/* Loads a file over the defaults, and returns the error or "". */
static const char *load_bytes(struct bytes text) {
    tear_down();
    set_up();
    if (!config_loader_read(&loader, "a.conf", text) || !config_loader_check(&loader))
        return loader.error.data;
    config_loader_finish(&loader, report);
    return "";
}

static const char *load(const char *text) {
    return load_bytes(bytes_of(text));
}

static void expect_text(const char *actual, const char *expected) {
    cr_expect(strcmp(actual, expected) == 0, "got '%s', not '%s'", actual, expected);
}

static void expect_failure(const char *text, const char *cause) {
    const char *message = load(text);
    cr_expect(strstr(message, cause) != NULL, "'%s' gave '%s', not '%s'", text, message, cause);
}

Test(config, every_name_leads_to_its_own_row) {
    for (size_t i = 0; i < OPTION_COUNT; i++) {
        const struct option *option = &option_table[i];
        cr_expect(option_find(bytes_of(option->name)) == option, "%s", option->name);
        if (option->alias) cr_expect(option_find(bytes_of(option->alias)) == option);
    }
}

Test(config, words_match_the_constants_that_the_code_uses) {
    static const char *const policies[] = {[POLICY_VOLATILE_LRU] = "volatile-lru",
                                           [POLICY_VOLATILE_LFU] = "volatile-lfu",
                                           [POLICY_VOLATILE_RANDOM] = "volatile-random",
                                           [POLICY_VOLATILE_TTL] = "volatile-ttl",
                                           [POLICY_ALLKEYS_LRU] = "allkeys-lru",
                                           [POLICY_ALLKEYS_LFU] = "allkeys-lfu",
                                           [POLICY_ALLKEYS_RANDOM] = "allkeys-random",
                                           [POLICY_NOEVICTION] = "noeviction",
                                           [POLICY_VOLATILE_ADAPTIVE] = "volatile-adaptive",
                                           [POLICY_ALLKEYS_ADAPTIVE] = "allkeys-adaptive"};
    for (int policy = 0; policy < (int)COUNT_OF(policies); policy++) {
        expect_text(config_policy_name(policy), policies[policy]);
        set("maxmemory-policy", policies[policy]);
        cr_expect_eq(config.maxmemory_policy, policy);
    }
    expect_text(load("io-backend epoll\nloglevel warning\nunixsocketperm 770"), "");
    cr_expect_eq(config.io_backend, IO_BACKEND_EPOLL);
    cr_expect_eq(config.loglevel, LOG_LEVEL_WARNING);
    cr_expect_eq(config.unixsocketperm, 0770);
    set("shutdown-on-sigint", "nosave force");
    cr_expect_eq(config.shutdown_on_sigint, ON_SIGNAL_NOSAVE | ON_SIGNAL_FORCE);
}

Test(config, values_are_read_and_written_in_their_standard_form) {
    static const char *const cases[][3] = {
        {"maxmemory", "1k", "1000"},
        {"maxmemory", "1KB", "1024"},
        {"maxmemory", "3m", "3000000"},
        {"maxmemory", "3Mb", "3145728"},
        {"maxmemory", "5G", "5000000000"},
        {"maxmemory", "5gB", "5368709120"},
        {"maxmemory", "007b", "7"},
        {"maxmemory-clients", "10%", "10%"},
        {"maxmemory-clients", "1kb", "1024"},
        {"protected-mode", "NO", "no"},
        {"maxmemory-policy", "ALLKEYS-LRU", "allkeys-lru"},
        {"list-max-ziplist-size", "-5", "-5"},
        {"shards", "256", "256"},
        {"shards", "Auto", "0"},
        {"unixsocketperm", "0700", "700"},
        {"bind", "127.0.0.1 -::1", "127.0.0.1 -::1"},
        {"bind", "", ""},
        {"client-output-buffer-limit", "NORMAL 1mb 2k 3 replica 1 2 3",
         "normal 1048576 2000 3 slave 1 2 3 pubsub 33554432 8388608 60"},
        {"save", "1 0 2 3", "1 0 2 3"},
        {"save", "4 5", "4 5"},
        {"replicaof", "master 6379", "master 6379"},
        {"slaveof", "NO ONE", ""},
        {"notify-keyspace-events", "nmKE$g", "g$nKEm"},
        {"notify-keyspace-events", "Eg$lshzxetdK", "AKE"},
        {"latency-tracking-info-percentiles", "50.0 1e2 99.12345678", "50 100 99.123457"},
        {"shutdown-on-sigint", "force now SAVE", "save now force"},
        {"oom-score-adj-values", "-1 0 2000", "-1 0 2000"},
        {"proc-title-template", "{title}:{port}", "{title}:{port}"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        expect_text(set(cases[i][0], cases[i][1]), cases[i][2]);
}

Test(config, a_bad_value_names_its_cause_and_changes_nothing) {
    static const char *const cases[][3] = {
        {"port", "65536", "argument must be between 0 and 65535 inclusive"},
        {"port", "+1", "argument couldn't be parsed into an integer"},
        {"shards", "257", "argument must be between 0 and 256 inclusive"},
        {"databases", "16385", "argument must be between 1 and 16384 inclusive"},
        {"maxmemory", "1.5gb", "argument must be a memory value"},
        {"maxmemory", "-1", "argument must be a memory value"},
        {"maxmemory", "gb", "argument must be a memory value"},
        {"maxmemory", "17179869184gb", "argument must be between 0 and 9223372036854775807"},
        {"maxmemory", "18446744073709551617", "argument must be between 0 and 9223372036854775807"},
        {"proto-max-bulk-len", "1m", "argument must be between 1048576 and"},
        {"maxmemory-clients", "101%", "percentage argument must be less or equal to 100"},
        {"protected-mode", "true", "argument must be 'yes' or 'no'"},
        {"io-backend", "kqueue", "argument(s) must be one of the following: auto, io_uring, epoll"},
        {"unixsocketperm", "778", "argument couldn't be parsed as an octal number"},
        {"unixsocketperm", "1000", "argument must be between 0 and 777 inclusive"},
        {"bind", "a b c d e f g h i j k l m n o p q", "Too many bind addresses specified."},
        {"client-output-buffer-limit", "normal 1 1 1 master 1 1 1", "Invalid client class"},
        {"client-output-buffer-limit", "normal 1 1", "Wrong number of arguments in buffer limit"},
        {"client-output-buffer-limit", "normal 1 1 -1", "Error in hard, soft or soft_seconds"},
        {"save", "1 1 0 1", "Invalid save parameters"},
        {"replicaof", "master 65536", "Invalid master port"},
        {"appendfilename", "a/b", "appendfilename can't be a path, just a filename"},
        {"proc-title-template", "{nothing}", "template format is invalid"},
        {"shutdown-on-sigint", "save nosave", "shutdown options SAVE and NOSAVE"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char before[256];
        (void)snprintf(before, sizeof before, "%s", get(cases[i][0]));
        const char *message = set(cases[i][0], cases[i][1]);
        cr_expect(strstr(message, cases[i][2]) == message, "%s: %s", cases[i][0], message);
        expect_text(get(cases[i][0]), before);
    }
}

Test(config, a_password_is_never_cut_short_at_a_nul) {
    expect_failure("requirepass \"\\x00secret\"", "NUL byte");
}

Test(config, a_copy_shares_nothing) {
    struct config copy;
    set("requirepass", "first");
    config_copy(&copy, &config);
    set("requirepass", "second");
    set("bind", "::1");
    expect_text(copy.requirepass, "first");
    expect_text(copy.bind.addresses[1], "-::*");
    config_free(&copy);
}

Test(config, a_file_reads_alike_however_it_was_saved) {
    static const char *const files[] = {
        "port 1\nrequirepass \"a b\"\n",
        "port 1\r\nrequirepass 'a b'\r\n",
        "# old Macintosh\rport 1\rrequirepass \"a\\x20b\"",
        "\ufeffport 1\n\ufeff# joined\nrequirepass \"a b\"",
        "\tPORT\t\t1 \n\n  RequirePass  \"a b\"\t",
        "# \xc5\xe4\xd6\x5c\nport 1\n  # caf\xe9 \x93it's\x94 // \"\nrequirepass \"a b\"",
    };
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        expect_text(load(files[i]), "");
        cr_expect_eq(config.port, 1);
        expect_text(config.requirepass, "a b");
    }
}

Test(config, a_bad_line_is_named_with_its_file_and_cause) {
    expect_text(load("# one\r\n\r\nport 1 2\r\n"), "a.conf:3: 'port': wrong number of arguments");
    expect_text(load("slave-priority"), "a.conf:1: 'slave-priority': wrong number of arguments");
    expect_failure("\nlogfile \"a", "a.conf:2: unbalanced quotes");
    expect_failure("bind = ::1", "no '='");
    cr_expect(strstr(load_bytes(BYTES("#\0 \0a\0")), "UTF-16") != NULL);
}

Test(config, a_typo_gets_the_nearest_directive) {
    expect_text(load("prot 1"), "a.conf:1: unknown directive 'prot'; did you mean 'port'?");
    expect_failure("MAXMEMORY_POLICY x", "did you mean 'maxmemory-policy'?");
    expect_failure("max-memory 1", "did you mean 'maxmemory'?");
    expect_failure("inlcude x", "did you mean 'include'?");
    expect_failure("slave-of a 1", "did you mean 'slaveof'?");
    expect_failure("port=1", "did you mean 'port', then a space and its value?");
    expect_text(load("zebra-crossing 1"), "a.conf:1: unknown directive 'zebra-crossing'");
}

Test(config, pasted_marks_are_never_misread) {
    expect_failure("logfile \u201c\u201d", "typographic quote");
    expect_failure("requirepass \u2018a b\u2019", "typographic quote");
    expect_failure("requirepass a\u201d", "typographic quote");
    expect_failure("requirepass \"a\u201d", "typographic quote");
    expect_failure("logfile \x93\x94", "typographic quote");
    expect_failure("logfile \xa1\xb0\xa1\xb1", "typographic quote");
    expect_failure("requirepass a\u00a0", "no-break");
    expect_failure("port\u00a01", "no-break");
}

Test(config, a_comment_after_a_value_is_never_misread) {
    static const char *const lines[] = {
        "port 1 // why", "port 1//why",        "bind ::1 // why", "bind ::1// why",
        "bind ::1 #why", "logfile \"\"// why", "bind // why",     "save \"\" // it's off",
        "// port 1",     "; port 1",
    };
    for (size_t i = 0; i < COUNT_OF(lines); i++) expect_failure(lines[i], "a comment must start");
}

Test(config, values_may_hold_what_looks_like_a_mistake) {
    static const char *const cases[][2] = {
        {"requirepass #1", "#1"},
        {"requirepass //a//", "//a//"},
        {"requirepass \"a \\\" // b # c\"", "a \" // b # c"},
        {"requirepass 'it\\'s # d'", "it's # d"},
        {"requirepass \"\u201ca\u00a0\u201d\"", "\u201ca\u00a0\u201d"},
        {"requirepass it\u2019s", "it\u2019s"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        expect_text(load(cases[i][0]), "");
        expect_text(config.requirepass, cases[i][1]);
    }
}

Test(config, a_value_in_a_code_page_is_kept_with_a_warning) {
    expect_text(load("save \"\"\nrequirepass caf\xe9"), "");
    expect_text(config.requirepass, "caf\xe9");
    cr_expect(strstr(reports.data, "# a.conf:2: 'requirepass' is not UTF-8") != NULL);
    expect_text(load("save \"\"\nrequirepass caf\u00e9\u20ac\U0001f41f"), "");
    expect_text(reports.data, "");
}

Test(config, no_message_shows_a_password) {
    static const char *const lines[] = {
        "requirepass hunter2 x",  "requirepass=hunter2",         "requirepasshunter2",
        "requirpass hunter2",     "requirepass \"hunter2",       "requirepass \u201chunter2\u201d",
        "\"masterauth hunter2\"", "tls-key-file-pass hunter2 x",
    };
    for (size_t i = 0; i < COUNT_OF(lines); i++) {
        const char *message = load(lines[i]);
        if (!*message) message = reports.data;
        cr_expect(strstr(message, "a.conf:1") && !strstr(message, "hunter2"), "%s", message);
    }
}

Test(config, includes_and_directories_take_effect_in_order) {
    expect_text(load("port 1\ndir a\ninclude good\ndir b\ntimeout 3"), "");
    expect_text(visits.data, "dir a;include good;dir b;");
    cr_expect_eq(config.port, 2);
    cr_expect_eq(config.timeout, 3);
    expect_text(load("\n\ninclude bad"), "bad:2: 'port': argument couldn't be parsed into an "
                                         "integer (included from a.conf:3)");
    expect_failure("include good\nport", "a.conf:2: ");
}

Test(config, save_rules_add_up_until_they_are_cleared) {
    cr_assert(config_loader_read(&loader, "a.conf", BYTES("save 1 2\nsave \"3 4\"")));
    expect_text(get("save"), "1 2 3 4");
    cr_assert(config_loader_read(&loader, "b.conf", BYTES("save \"\"\nsave 5 6")));
    expect_text(get("save"), "5 6");
    for (int i = 1; i < CONFIG_MAX_SAVE_RULES; i++)
        cr_assert(config_loader_read(&loader, "c.conf", BYTES("save 1 1")));
    cr_expect(!config_loader_read(&loader, "c.conf", BYTES("save 1 1")));
}

Test(config, an_option_without_meaning_gets_one_notice) {
    expect_text(load("save \"\"\nhz 10\nhz 20"), "");
    expect_text(reports.data,
                "* a.conf:3: 'hz' has no effect in Shoal: background work runs when it is due\n");
}

Test(config, a_module_stops_the_start) {
    expect_failure("loadmodule module.so", "could lose data");
}
