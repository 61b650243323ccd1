/* Runs the server's own eviction code on one keyspace, with no server around it.
 *
 *   simulate POLICY ROOM < REQUESTS
 *
 * A request is a key and the size of its value, as two 32-bit numbers in the machine's byte order.
 * Values may take ROOM bytes together. Requests come a millisecond apart. It prints the misses and
 * their bytes. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/config/option.h"
#include "core/keyspace/access.h"
#include "core/keyspace/eviction.h"

struct request {
    uint32_t key, size;
};

static void store(struct keyspace *keyspace, struct bytes name, uint32_t size, int64_t now) {
    uint64_t hash = keyspace_hash(keyspace, name);
    struct entry *entry = entry_create(name, ENTRY_NO_DEADLINE, size);
    entry->access = access_created(keyspace, 0, hash, now);
    keyspace_insert(keyspace, 0, hash, entry);
}

int main(int argc, char **argv) {
    struct config config;
    struct buffer error = {0};
    config_init(&config);
    if (argc != 3 || !option_set(&option_table[OPTION_ID_maxmemory_policy], &config,
                                 bytes_of(argv[1]), &error)) {
        (void)fputs("usage: simulate POLICY ROOM < REQUESTS\n", stderr);
        return EXIT_FAILURE;
    }
    int64_t room = strtoll(argv[2], NULL, 10), now = 0;
    uint64_t misses = 0, missed_bytes = 0;
    struct keyspace keyspace;
    keyspace_init(&keyspace, &config, 1);
    for (struct request request; fread(&request, sizeof request, 1, stdin) == 1; now++) {
        struct bytes name = {(const char *)&request.key, sizeof request.key};
        struct entry *entry =
            database_find(keyspace.databases[0], keyspace_hash(&keyspace, name), name);
        if (entry) {
            entry->access = access_touched(&keyspace, entry, now);
            continue;
        }
        misses++;
        missed_bytes += request.size;
        keyspace.adaptive.history = keyspace.adaptive.population = adaptive_population(&keyspace);
        adaptive_tend(&keyspace);
        store(&keyspace, name, request.size, now);
        for (room -= request.size; room < 0 && eviction_survey(&keyspace, now);) {
            room += eviction_candidate(&keyspace)->value_length;
            eviction_evict(&keyspace);
        }
    }
    printf("%" PRIu64 " %" PRIu64 "\n", misses, missed_bytes);
    keyspace_free(&keyspace);
    config_free(&config);
    return EXIT_SUCCESS;
}
