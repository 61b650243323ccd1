#include "server/process.h"

#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "core/base/buffer.h"

/* The number that is word `index` of a small file, or 0. */
static int64_t read_number(const char *folder, const char *name, unsigned index) {
    char text[PATH_MAX];
    if (snprintf(text, sizeof text, "%s/%s", folder, name) >= (int)sizeof text) return 0;
    FILE *file = fopen(text, "re");
    if (!file) return 0;
    const char *word = fgets(text, sizeof text, file);
    (void)fclose(file);
    for (; word && index > 0; index--) word = strchr(word + 1, ' ');
    return word ? strtoll(word, NULL, 10) : 0;
}

/* A limit that a cgroup of either version sets; 0 or less for none. */
typedef int64_t limit_reader(const char *folder);

static int64_t read_cpus(const char *folder) {
    int64_t quota = read_number(folder, "cpu.max", 0);
    int64_t period = read_number(folder, "cpu.max", 1);
    if (period <= 0) {
        quota = read_number(folder, "cpu.cfs_quota_us", 0);
        period = read_number(folder, "cpu.cfs_period_us", 0);
    }
    return quota > 0 && period > 0 ? (quota + period - 1) / period : 0;
}

static int64_t read_memory(const char *folder) {
    int64_t limit = read_number(folder, "memory.max", 0);
    return limit > 0 ? limit : read_number(folder, "memory.limit_in_bytes", 0);
}

/* The tightest limit from a cgroup up to the root of its hierarchy, which is "" in version 2. In a
 * container the path may be the host's, of which only the root is to be seen. */
static int64_t tightest_above(const char *hierarchy, const char *path, limit_reader *reader,
                              int64_t least) {
    struct buffer folder = {0};
    buffer_format(&folder, "/sys/fs/cgroup/%s%s", hierarchy, path);
    const char *root_end = folder.data + folder.length - strlen(path);
    for (char *cut = folder.data + folder.length; cut && cut >= root_end;
         cut = strrchr(folder.data, '/')) {
        *cut = '\0';
        int64_t limit = reader(folder.data);
        if (limit > 0 && limit < least) least = limit;
    }
    buffer_free(&folder);
    return least;
}

static int64_t tightest_limit(const char *controller, limit_reader *reader, int64_t least) {
    FILE *groups = fopen("/proc/self/cgroup", "re");
    if (!groups) return least;
    char line[PATH_MAX];
    while (fgets(line, sizeof line, groups)) { /* "id:controllers:path" */
        line[strcspn(line, "\n")] = '\0';
        char *path = line;
        strsep(&path, ":");
        char *controllers = strsep(&path, ":");
        if (!path) continue;
        if (!controllers[0]) least = tightest_above("", path, reader, least);
        for (const char *name; (name = strsep(&controllers, ","));)
            if (strcmp(name, controller) == 0) least = tightest_above(name, path, reader, least);
    }
    (void)fclose(groups);
    return least;
}

static unsigned affinity_count(void) {
    cpu_set_t sets[PROCESS_MOST_CPUS / CPU_SETSIZE];
    if (sched_getaffinity(0, sizeof sets, sets) != 0) return 1;
    return (unsigned)CPU_COUNT_S(sizeof sets, sets);
}

unsigned process_cpu_count(void) {
    return (unsigned)tightest_limit("cpu", read_cpus, affinity_count());
}

int64_t process_memory_share(int64_t size) {
    if (size >= 0) return size;
    int64_t machine = (int64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE);
    return tightest_limit("memory", read_memory, machine) * -size / 100;
}

uint64_t process_allow_descriptors(uint64_t wanted) {
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    if (limit.rlim_cur >= wanted) return limit.rlim_cur;
    struct rlimit raised = {wanted, wanted > limit.rlim_max ? wanted : limit.rlim_max};
    if (setrlimit(RLIMIT_NOFILE, &raised) == 0) return wanted;
    raised = (struct rlimit){limit.rlim_max, limit.rlim_max};
    return setrlimit(RLIMIT_NOFILE, &raised) == 0 ? limit.rlim_max : limit.rlim_cur;
}

char *process_absolute_path(const char *path) {
    struct buffer absolute = {0};
    char *directory = *path == '/' ? NULL : getcwd(NULL, 0);
    if (directory) buffer_format(&absolute, "%s/", strcmp(directory, "/") == 0 ? "" : directory);
    while (directory && strncmp(path, "./", 2) == 0) path += 2;
    buffer_format(&absolute, "%s", path);
    free(directory);
    return absolute.data;
}

int64_t process_resident_bytes(void) {
    return read_number("/proc/self", "statm", 1) * sysconf(_SC_PAGESIZE);
}

static bool has_word(const char *path, const char *wanted) {
    FILE *file = fopen(path, "re");
    if (!file) return false;
    bool is_there = false;
    for (char word[64]; fscanf(file, "%63s", word) == 1;) is_there |= strcmp(word, wanted) == 0;
    (void)fclose(file);
    return is_there;
}

/* The kernel tests the counter, and offers it as a clock only if it passes. */
bool process_has_steady_cycles(void) {
    const char *clocks = "/sys/devices/system/clocksource/clocksource0/available_clocksource";
    return has_word(clocks, "tsc") || has_word(clocks, "arch_sys_counter");
}

void process_random_bytes(void *target, size_t size) {
    CHECK(getrandom(target, size, 0) == (ssize_t)size);
}

void process_fill_standard_streams(void) {
    int descriptor;
    do {
        descriptor = open("/dev/null", O_RDWR);
    } while (descriptor >= 0 && descriptor <= STDERR_FILENO);
    if (descriptor >= 0) close(descriptor);
}

static bool has_changed_oom_score;
static int64_t first_oom_score;

static bool write_oom_score(int64_t score) {
    enum { MOST = 1000 };
    FILE *file = fopen("/proc/self/oom_score_adj", "we");
    if (!file) return false;
    (void)fprintf(file, "%" PRId64, score < -MOST ? -MOST : score > MOST ? MOST : score);
    return fclose(file) == 0;
}

bool process_set_oom_score(int64_t score, bool is_relative) {
    if (!has_changed_oom_score) first_oom_score = read_number("/proc/self", "oom_score_adj", 0);
    if (!write_oom_score(is_relative ? first_oom_score + score : score)) return false;
    has_changed_oom_score = true;
    return true;
}

bool process_restore_oom_score(void) {
    if (has_changed_oom_score && !write_oom_score(first_oom_score)) return false;
    has_changed_oom_score = false;
    return true;
}

bool process_decline_huge_pages(void) {
    const unsigned long except_advised = 2; /* PR_THP_DISABLE_EXCEPT_ADVISED */
    return has_word("/sys/kernel/mm/transparent_hugepage/enabled", "[always]") &&
           (prctl(PR_SET_THP_DISABLE, 1UL, except_advised, 0UL, 0UL) == 0 ||
            prctl(PR_SET_THP_DISABLE, 1UL, 0UL, 0UL, 0UL) == 0);
}
