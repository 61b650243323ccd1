/* A command's row. It sits beside the handler, and routing, COMMAND and HELP all come from it.
 * Rows never change once the server runs, so any thread may read them. */
#pragma once

#include "core/base/wishes.h"
#include "core/commands/reply.h"

struct call;
struct scripts;

/* The flags that COMMAND reports. */
enum {
    COMMAND_WRITE = 1 << 0,
    COMMAND_READONLY = 1 << 1,
    COMMAND_DENYOOM = 1 << 2,
    COMMAND_ADMIN = 1 << 3,
    COMMAND_PUBSUB = 1 << 4,
    COMMAND_NOSCRIPT = 1 << 5,
    COMMAND_BLOCKING = 1 << 6,
    COMMAND_LOADING = 1 << 7,
    COMMAND_STALE = 1 << 8,
    COMMAND_SKIP_MONITOR = 1 << 9,
    COMMAND_SKIP_SLOWLOG = 1 << 10,
    COMMAND_FAST = 1 << 11,
    COMMAND_NO_AUTH = 1 << 12,
    COMMAND_NO_MANDATORY_KEYS = 1 << 13,
    COMMAND_NO_ASYNC_LOADING = 1 << 14,
    COMMAND_NO_MULTI = 1 << 15,
    COMMAND_ALLOW_BUSY = 1 << 16,
    COMMAND_ASKING = 1 << 17,
};

/* ACL categories. A row lists only those that do not follow from its flags or its family: read,
 * write, admin, pubsub, fast, slow and blocking do, and so does dangerous for an admin command. */
enum {
    CATEGORY_KEYSPACE = 1 << 0,
    CATEGORY_READ = 1 << 1,
    CATEGORY_WRITE = 1 << 2,
    CATEGORY_SET = 1 << 3,
    CATEGORY_SORTEDSET = 1 << 4,
    CATEGORY_LIST = 1 << 5,
    CATEGORY_HASH = 1 << 6,
    CATEGORY_STRING = 1 << 7,
    CATEGORY_BITMAP = 1 << 8,
    CATEGORY_HYPERLOGLOG = 1 << 9,
    CATEGORY_GEO = 1 << 10,
    CATEGORY_STREAM = 1 << 11,
    CATEGORY_PUBSUB = 1 << 12,
    CATEGORY_ADMIN = 1 << 13,
    CATEGORY_FAST = 1 << 14,
    CATEGORY_SLOW = 1 << 15,
    CATEGORY_BLOCKING = 1 << 16,
    CATEGORY_DANGEROUS = 1 << 17,
    CATEGORY_CONNECTION = 1 << 18,
    CATEGORY_TRANSACTION = 1 << 19,
    CATEGORY_SCRIPTING = 1 << 20,
};

/* What a command does to a key, as COMMAND GETKEYSANDFLAGS names it. */
enum {
    KEY_RO = 1 << 0,
    KEY_RW = 1 << 1,
    KEY_OW = 1 << 2,
    KEY_RM = 1 << 3,
    KEY_ACCESS = 1 << 4,
    KEY_UPDATE = 1 << 5,
    KEY_INSERT = 1 << 6,
    KEY_DELETE = 1 << 7,
    KEY_IS_CHANNEL = 1 << 8, /* alone: no key, but a cluster's client routes by it as by one */
};

/* A run of arguments that are keys. */
struct key_range {
    uint16_t use; /* KEY_ flags; 0 ends the list */
    int8_t first; /* an index into argv */
    int8_t last;  /* negative counts from the end */
    uint8_t step; /* 0 when argv[first] is a count, and that many keys follow it */
};

#define KEY_AT(index, use) \
    { use, index, index, 1 }
#define KEYS_FROM(first, last, step, use) \
    { use, first, last, step }
#define KEYS_COUNTED_AT(index, use) \
    { use, index, 0, 0 }

/* One way in which a cluster's client can look for keys that no key_range covers. They begin at
 * `start`, or after a keyword that is sought from there: backwards, if `start` is negative. */
struct key_spec {
    uint16_t use;        /* KEY_ flags; 0 ends the list */
    int8_t start;        /* an index into argv; 0 leaves the client to ask COMMAND GETKEYS */
    const char *keyword; /* or NULL */
    int8_t last;         /* counted from the first key; -1 is the end of the request */
    uint8_t share;       /* with 2, only the first half of those arguments are keys */
    bool may_miss;       /* another argument can look like the keyword */
};

#define KEY_SPECS(...) ((const struct key_spec[]){__VA_ARGS__, {0}})

struct key_visitor {
    void (*visit)(struct key_visitor *visitor, size_t index, unsigned use);
};

/* What a handler needs to have to itself. */
enum command_scope {
    SCOPE_KEYS,       /* the shards of its keys */
    SCOPE_EACH_SHARD, /* every shard, but perhaps one at a time: see `join` */
    SCOPE_ALL_SHARDS, /* every shard at once */
    SCOPE_CLIENT,     /* only the caller's own state */
    SCOPE_HUB,        /* the subscriptions and whatever else the shards have in common */
    SCOPE_SERVER,     /* every shard and every client, and it may change the settings */
};

/* For a command that can run in independent parts, one for each key (with the arguments up to the
 * next key) or for each shard: how the parts' replies make the whole. An error wins over all. */
enum command_join {
    JOIN_NONE,
    JOIN_SAME,   /* they are equal */
    JOIN_SUM,    /* integers */
    JOIN_ARRAYS, /* one after another */
};

/* What else routing must know. */
enum {
    /* It waits for the client's earlier commands, and the later ones wait for it. */
    TRAIT_CHANGES_CLIENT = 1 << 0,
    TRAIT_ENDS_WATCHES = 1 << 1,    /* it needs the shards of the keys that the client watches */
    TRAIT_NEVER_QUEUED = 1 << 2,    /* it runs at once after MULTI */
    TRAIT_RUNS_QUEUE = 1 << 3,      /* EXEC */
    TRAIT_FOR_SUBSCRIBERS = 1 << 4, /* allowed to a RESP2 client that has subscriptions */
    TRAIT_MAY_REPLICATE = 1 << 5,   /* held back by CLIENT PAUSE WRITE, though not a write */
    TRAIT_RUNS_SCRIPT = 1 << 6,
    TRAIT_STOPS_SCRIPTS =
        1 << 7,                  /* while a script is busy, it runs at once as if in SCOPE_CLIENT */
    TRAIT_ALWAYS_HEARD = 1 << 8, /* CLIENT REPLY does not hold back its reply */
    TRAIT_INTERNAL = 1 << 9,     /* in no table: the server sends it on a client's behalf */
    TRAIT_MOVES_KEYS = 1 << 10, /* it runs on either end of a slot's migration, whatever is there */
};

/* What a request needs beyond what its row says. */
enum {
    NEEDS_EVERYTHING = 1 << 0, /* every shard and the hub */
    NEEDS_TO_BLOCK = 1 << 1,   /* it may wait for a key */
    NEEDS_TO_WRITE = 1 << 2,
    NEEDS_MEMORY = 1 << 3,          /* a transaction treats it as if it had COMMAND_DENYOOM */
    NEEDS_A_MASTER = 1 << 4,        /* a cluster treats it as if it had COMMAND_WRITE */
    NEEDS_TO_CHANGE_USERS = 1 << 5, /* see shards/access.h */
};

struct command {
    const char *name; /* lower case; "object|freq" for a subcommand */
    /* NULL for a command that only has subcommands, and for its "|help", which is generated. */
    void (*handler)(struct call *call);
    int arity; /* with the name; negative means "at least" */
    uint32_t flags;
    struct key_range keys[2];

    const char *syntax;  /* what follows the name: "key value [NX|XX] [EX seconds]" */
    const char *summary; /* one sentence */
    const char *since;   /* the Redis version that introduced it */

    uint32_t categories;
    enum command_scope scope;
    enum command_join join;
    uint16_t traits;
    uint16_t interests; /* those of client.h that it may give the client */

    /* Optional: NEEDS_ flags, for a request that satisfies `arity`. It runs where the request
     * arrives. Without it, a blocking command is taken to block. */
    unsigned (*needs)(const struct scripts *scripts, const struct bytes *argv, size_t argc);

    /* For keys that follow a keyword. Visits those that `keys` does not cover, given any arguments
     * that satisfy `arity`. Returns true if the handler may also touch keys that no argument names
     * (SORT ... BY), and so needs every shard. */
    bool (*more_keys)(const struct bytes *argv, size_t argc, struct key_visitor *visitor);
    /* Optional, and only for COMMAND INFO: KEY_SPECS that tell clients what `more_keys` does. */
    const struct key_spec *more_key_specs;

    /* Optional. Called a few commands ahead of the handler with the object of each of its keys that
     * has one, to wish for what the handler will read. `stage` is 0, a little later 1, and 2 only
     * if that asked for a sequel. The object may be of any class, and must not be changed. */
    void (*prefetch)(const void *object, const struct bytes *argv, size_t argc, unsigned stage,
                     struct wishes *wishes);

    /* Optional, where the arguments decide what is done to the key: SET reads only with GET.
     * Returns KEY_ flags that are narrower than those in `keys`. */
    unsigned (*key_use)(const struct bytes *argv, size_t argc);

    /* Optional: whether argv[index] may be a password, even in a request that will be refused. */
    bool (*is_secret)(const struct bytes *argv, size_t argc, size_t index);

    /* Filled in by the command table. */
    const struct command_family *family;
    void *context;     /* see command_table_give_context */
    const char *group; /* the family's, unless the row gives another */
    const struct command *subcommands;
    uint16_t subcommand_count, id;
    bool is_ordinary; /* it needs nothing but shards, and has no traits */
    bool is_plain;    /* and it has one key, in argv[1] */
    bool may_write;
    bool may_wake;        /* it may give a blocked client what that waits for */
    uint8_t plain_length; /* of a name of up to seven letters; otherwise 0 */
};

/* The rows of one file. */
struct command_family {
    const char *group;   /* as COMMAND DOCS has it: "string", "sorted-set" */
    uint32_t categories; /* of every row */
    const struct command *rows;
    size_t count;
};

#define COMMAND_FAMILY(name, group, categories, rows) \
    const struct command_family name = {group, categories, rows, sizeof(rows) / sizeof((rows)[0])}

static inline bool command_accepts(const struct command *command, size_t argc) {
    return command->arity < 0 ? argc >= (size_t)-command->arity : argc == (size_t)command->arity;
}

static inline bool command_has_keys(const struct command *command) {
    return command->keys[0].use & ~KEY_IS_CHANNEL || command->more_keys;
}

/* Visits every key among arguments that satisfy the arity. A count of keys that is not valid gives
 * no keys: the handler must refuse it before it opens any. Returns what `more_keys` does. */
bool command_visit_keys(const struct command *command, const struct bytes *argv, size_t argc,
                        struct key_visitor *visitor);

static inline bool command_has_shard_channels(const struct command *command) {
    return command->keys[0].use == KEY_IS_CHANNEL;
}

void command_visit_shard_channels(const struct command *command, const struct bytes *argv,
                                  size_t argc, struct key_visitor *visitor);

/* The `needs` of a command that may wait whatever its arguments, but is not COMMAND_BLOCKING. */
unsigned command_needs_to_block(const struct scripts *scripts, const struct bytes *argv,
                                size_t argc);

/* An argument as a log may show it. */
static inline struct bytes command_shown_argument(const struct command *command,
                                                  const struct bytes *argv, size_t argc,
                                                  size_t index) {
    bool is_secret = command->is_secret && command->is_secret(argv, argc, index);
    return is_secret ? BYTES("(redacted)") : argv[index];
}

enum { COMMAND_NAME_MAX = 32 };

/* In capitals; for a subcommand, the name of its command. */
void command_upper_name(const struct command *command, char name[COMMAND_NAME_MAX]);

void command_refuse_arity(const struct command *command, struct reply *reply);

/* Copies arguments into one block of arguments_size bytes, which is aligned for pointers. */
size_t arguments_size(const struct bytes *argv, size_t argc);
struct bytes *arguments_copy(void *block, const struct bytes *argv, size_t argc);
