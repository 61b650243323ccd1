#include "server/placement.h"

#include <ctype.h>
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>

#include "server/process.h"

struct cpus {
    cpu_set_t sets[PROCESS_MOST_CPUS / CPU_SETSIZE];
};

/* Fixed before other threads start. */
static bool is_applied;
static struct cpus for_dumps, for_aof_bases;

static bool take_number(const char **text, unsigned long *number) {
    if (!isdigit((unsigned char)**text)) return false;
    char *end;
    *number = strtoul(*text, &end, 10);
    *text = end;
    return *number < PROCESS_MOST_CPUS;
}

static bool take_mark(const char **text, char mark) {
    bool is_there = **text == mark;
    *text += is_there;
    return is_there;
}

/* As taskset has them: N, FIRST-LAST or FIRST-LAST:STEP, with commas between. */
static bool parse(const char *list, struct cpus *cpus) {
    *cpus = (struct cpus){0};
    do {
        unsigned long first, step = 1;
        if (!take_number(&list, &first)) return false;
        unsigned long last = first;
        if (take_mark(&list, '-') &&
            (!take_number(&list, &last) || (take_mark(&list, ':') && !take_number(&list, &step))))
            return false;
        if (last < first || step == 0) return false;
        for (; first <= last; first += step) CPU_SET_S(first, sizeof *cpus, cpus->sets);
    } while (take_mark(&list, ','));
    return !*list;
}

static struct cpus present_cpus(void) {
    struct cpus cpus;
    CHECK(sched_getaffinity(0, sizeof cpus, cpus.sets) == 0);
    return cpus;
}

static bool move_to(const struct cpus *cpus) {
    return sched_setaffinity(0, sizeof *cpus, cpus->sets) == 0;
}

bool placement_check(const char *list, struct buffer *error) {
    if (!*list) return true;
    struct cpus cpus, before = present_cpus();
    if (!parse(list, &cpus)) {
        buffer_format(error, "expected a list of CPUs below %d, such as 0,2,4-7 or 0-15:2",
                      PROCESS_MOST_CPUS);
        return false;
    }
    /* Only the kernel knows: a list may reach beyond the inherited affinity, but not a cpuset. */
    if (move_to(&cpus) && move_to(&before)) return true;
    buffer_format(error, "this process may use none of these CPUs");
    return false;
}

/* An empty list leaves the CPUs that the process was started with. */
static struct cpus chosen_cpus(const char *list) {
    struct cpus cpus = present_cpus();
    if (*list) CHECK(parse(list, &cpus));
    return cpus;
}

void placement_apply(const struct config *config) {
    is_applied = *config->server_cpulist || *config->bio_cpulist || *config->bgsave_cpulist ||
                 *config->aof_rewrite_cpulist;
    if (!is_applied) return;
    for_dumps = chosen_cpus(config->bgsave_cpulist);
    for_aof_bases = chosen_cpus(config->aof_rewrite_cpulist);
    struct cpus background = chosen_cpus(config->bio_cpulist);
    struct cpus reactors = chosen_cpus(config->server_cpulist);
    pthread_attr_t defaults;
    CHECK(pthread_getattr_default_np(&defaults) == 0);
    CHECK(pthread_attr_setaffinity_np(&defaults, sizeof background, background.sets) == 0);
    CHECK(pthread_setattr_default_np(&defaults) == 0);
    pthread_attr_destroy(&defaults);
    move_to(&reactors);
}

/* It stays where it is if those CPUs have since been taken away. */
void placement_enter_snapshot(bool is_aof_base) {
    if (is_applied) move_to(is_aof_base ? &for_aof_bases : &for_dumps);
}
