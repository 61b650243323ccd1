/* What the operating system allows this process, and what it uses. Any thread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { PROCESS_MOST_CPUS = 8192 };

/* The CPUs that its affinity and the quotas of its cgroups allow; at least 1. */
unsigned process_cpu_count(void);

/* The bytes that a size stands for. A negative one is a percentage of the machine's memory, or of
 * the tightest limit of the process's cgroups if that is less. */
int64_t process_memory_share(int64_t size);

/* Raises the limit on descriptors toward `wanted`, and returns what it then is. */
uint64_t process_allow_descriptors(uint64_t wanted);

/* A path that survives a change of `dir`. The caller frees it. Links stay as they are: a mounted
 * configuration is often a link whose target is replaced. */
char *process_absolute_path(const char *path);

int64_t process_resident_bytes(void);

/* Whether the cycle counter runs steadily, and alike on all processors. */
bool process_has_steady_cycles(void);

void process_random_bytes(void *target, size_t size);

/* Opens /dev/null in place of any standard stream that is closed. Otherwise a client's socket could
 * get its number, and with it the log. */
void process_fill_standard_streams(void);

/* Set the score for the OOM killer, or go back to the one from before. A relative score is added to
 * that one. They return false with errno set. One thread at a time. */
bool process_set_oom_score(int64_t score, bool is_relative);
bool process_restore_oom_score(void);

/* Where the kernel gives transparent huge pages to all memory, keeps them to the memory for which
 * they are asked, or before Linux 6.18 to none. Returns whether that changed anything. */
bool process_decline_huge_pages(void);
