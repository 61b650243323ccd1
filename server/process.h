/* What the operating system allows this process, and what it uses. Any thread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The CPUs that its affinity and the quotas of its cgroups allow; at least 1. */
unsigned process_cpu_count(void);

/* Raises the limit on descriptors toward `wanted`, and returns what it then is. */
uint64_t process_allow_descriptors(uint64_t wanted);

int64_t process_resident_bytes(void);

/* Whether the cycle counter runs steadily, and alike on all processors. */
bool process_has_steady_cycles(void);

void process_random_bytes(void *target, size_t size);
