#include "persist/aof/redis_files.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/base/integer.h"
#include "persist/aof/redis_format.h"
#include "persist/feed.h"

enum { READING_SIZE = 256 * 1024, MANIFEST_MAX = 16 * 1024 * 1024 };

#define NO_TRANSACTION UINT64_MAX
#define REPAIR "Keep a copy, and then cut off the damage with redis-check-aof --fix"
#define RESTORE "Restore the file from a backup"

/* One file being read. */
struct reading {
    struct load_source source; /* first, so that its callback finds the rest */
    struct loader *loader;
    const struct engine *engine;
    struct buffer *error;
    int64_t database_count;
    bool allows_failures;

    const char *path;
    int descriptor;
    uint64_t position, end;  /* of the next read, and of what is to be read */
    uint64_t offset;         /* of the first command that is not fed in yet */
    uint64_t transaction_at; /* the offset of a MULTI that is open */
    struct feed *feed;
    uint64_t failed_commands;
};

static ssize_t read_on(struct load_source *source, void *target, size_t size) {
    struct reading *file = (struct reading *)source;
    if (size > file->end - file->position) size = file->end - file->position;
    ssize_t got = pread(file->descriptor, target, size, (off_t)file->position);
    if (got > 0) file->position += (uint64_t)got;
    return got;
}

/* Returns how many bytes it has added, or -1. */
static ssize_t read_into(struct reading *file, struct buffer *input, size_t size) {
    ssize_t got = read_on(&file->source, buffer_reserve(input, size), size);
    if (got < 0)
        buffer_format(file->error, "%s: at offset %" PRIu64 ", it cannot be read: %s", file->path,
                      file->position, strerrordesc_np(errno));
    else
        input->length += (size_t)got;
    return got;
}

static bool open_file(struct reading *file, const char *path) {
    struct stat status;
    file->source = (struct load_source){read_on, .keeps_expired_keys = true};
    file->path = path;
    file->descriptor = open(path, O_RDONLY | O_CLOEXEC);
    if (file->descriptor < 0) {
        buffer_format(file->error, "%s cannot be opened: %s. %s", path, strerrordesc_np(errno),
                      errno == ENOENT ? RESTORE : "Make it readable");
        return false;
    }
    file->end = fstat(file->descriptor, &status) == 0 ? (uint64_t)status.st_size : UINT64_MAX;
    file->position = file->offset = file->failed_commands = 0;
    file->transaction_at = NO_TRANSACTION;
    return true;
}

static bool fail(const struct reading *file, uint64_t offset, const char *cause,
                 const char *remedy) {
    if (file->error->length == 0)
        buffer_format(file->error, "%s: at offset %" PRIu64 ", %s. %s", file->path, offset, cause,
                      remedy);
    return false;
}

/* Finding the files. */

static bool exists(const char *path) {
    return access(path, F_OK) == 0 || (errno != ENOENT && errno != ENOTDIR);
}

static struct buffer manifest_path(const struct redis_files *files) {
    struct buffer path = {0};
    buffer_format(&path, "%s/%s.manifest", files->folder, files->name);
    return path;
}

bool redis_files_exist(const struct redis_files *files) {
    struct buffer path = manifest_path(files);
    bool is_found = exists(path.data) || exists(files->name);
    buffer_free(&path);
    return is_found;
}

static bool read_manifest(const char *path, struct buffer *names, struct buffer *error) {
    struct reading file = {.error = error};
    if (!open_file(&file, path)) return false;
    struct buffer text = {0};
    ssize_t got = 1;
    while (got > 0 && text.length <= MANIFEST_MAX) got = read_into(&file, &text, READING_SIZE);
    size_t offset = MANIFEST_MAX;
    const char *fault = got > 0 ? "it is too long for a manifest" : NULL;
    if (got == 0) fault = redis_manifest_parse(buffer_bytes(&text), names, &offset);
    if (fault) fail(&file, offset, fault, "Mend that line, or restore the file from a backup");
    close(file.descriptor);
    buffer_free(&text);
    return got == 0 && !fault;
}

static const char *next_text(const struct buffer *texts, const char *text) {
    size_t offset = text ? (size_t)(text - texts->data) + strlen(text) + 1 : 0;
    return offset < texts->length ? texts->data + offset : NULL;
}

/* Each path has a NUL after it. */
static bool list_paths(const struct redis_files *files, struct buffer *paths,
                       struct buffer *error) {
    struct buffer manifest = manifest_path(files), names = {0};
    bool is_listed = true;
    if (exists(manifest.data))
        is_listed = read_manifest(manifest.data, &names, error);
    else
        buffer_append(paths, (struct bytes){files->name, strlen(files->name) + 1});
    for (const char *name = NULL; (name = next_text(&names, name));) {
        size_t start = paths->length;
        buffer_format(paths, "%s/%s", files->folder, name);
        /* Redis lists an old single file before it moves that into the folder. */
        if (strcmp(name, files->name) == 0 && !exists(paths->data + start) && exists(name)) {
            paths->length = start;
            buffer_format(paths, "%s", name);
        }
        paths->length++;
    }
    buffer_free(&manifest);
    buffer_free(&names);
    return is_listed;
}

uint64_t redis_files_size(const struct redis_files *files) {
    struct buffer paths = {0}, error = {0};
    uint64_t total = 0;
    list_paths(files, &paths, &error);
    for (const char *path = NULL; (path = next_text(&paths, path));) {
        struct stat status;
        if (stat(path, &status) == 0) total += (uint64_t)status.st_size;
    }
    buffer_free(&paths);
    buffer_free(&error);
    return total;
}

/* Reading them. */

static bool load_preamble(struct reading *file) {
    char magic[5];
    if (pread(file->descriptor, magic, sizeof magic, 0) != sizeof magic ||
        memcmp(magic, "REDIS", sizeof magic) != 0)
        return true;
    struct buffer cause = {0};
    bool is_loaded = load_rdb(file->loader, &file->source, &cause);
    if (!is_loaded) buffer_format(file->error, "%s: %s. " RESTORE, file->path, cause.data);
    file->offset = file->position -= file->source.rest.length;
    buffer_free(&file->source.rest);
    buffer_free(&cause);
    return is_loaded;
}

/* After a power cut, some file systems show what was never written as zeros. */
static void leave_out_final_zeros(struct reading *file) {
    char page[4096];
    for (size_t kept = 0; kept == 0 && file->end > file->position;) {
        uint64_t left = file->end - file->position;
        size_t size = left < sizeof page ? left : sizeof page;
        if (pread(file->descriptor, page, size, (off_t)(file->end - size)) != (ssize_t)size) return;
        for (kept = size; kept > 0 && page[kept - 1] == '\0';) kept--;
        file->end -= size - kept;
    }
}

/* What no server logs could stop this one, or leave the feed without a reply. */
static bool may_be_logged(const struct command *command) {
    static const char *const others[] = {"select", "multi", "script|load", "script|flush", "ping"};
    bool is_found = command->may_write || command->traits & TRAIT_MAY_REPLICATE;
    for (size_t i = 0; !is_found && i < COUNT_OF(others); i++)
        is_found = strcmp(command->name, others[i]) == 0;
    return is_found;
}

static bool refuse_command(const struct reading *file, const struct redis_item *item) {
    struct buffer cause = {0};
    buffer_format(&cause, "the command '");
    for (size_t i = 0; i < item->argv[0].length && i < COMMAND_NAME_MAX; i++) {
        char byte = item->argv[0].data[i];
        buffer_format(&cause, "%c", byte < ' ' || byte > '~' ? '?' : byte);
    }
    buffer_format(&cause, "' with %zu arguments is not a write that Shoal knows", item->argc - 1);
    fail(file, file->offset, cause.data,
         "If it is a module's or a later version's, remove such data in Redis and run "
         "BGREWRITEAOF there");
    buffer_free(&cause);
    return false;
}

static bool check_command(struct reading *file, const struct redis_item *item) {
    const struct command *command = command_table_match(
        command_table_for_sources(file->engine->commands), item->argv, item->argc);
    if (!command || !command_accepts(command, item->argc) || !may_be_logged(command))
        return refuse_command(file, item);
    if (LIKELY(command->flags & COMMAND_WRITE)) return true;
    if (command->traits & TRAIT_RUNS_QUEUE) file->transaction_at = NO_TRANSACTION;
    if (strcmp(command->name, "multi") == 0 && file->transaction_at == NO_TRANSACTION)
        file->transaction_at = file->offset;
    int64_t index;
    return strcmp(command->name, "select") != 0 ||
           (integer_parse(item->argv[1], &index) && index >= 0 && index < file->database_count) ||
           fail(file, file->offset, "SELECT names a database that does not exist",
                "Raise the setting of `databases`");
}

/* Redis goes on too: old versions logged scripts that had failed after a write. */
static void note_failure(void *context, uint64_t command, struct bytes error) {
    struct reading *file = context;
    if (file->failed_commands++ > 0) return;
    struct buffer text = {0};
    buffer_format(&text, "%s: its command number %" PRIu64 " failed: %.*s", file->path, command + 1,
                  BYTES_SHOWN(error, 200));
    if (file->allows_failures)
        file->engine->host.log(LOG_LEVEL_WARNING, "%s", text.data);
    else if (file->error->length == 0)
        buffer_format(file->error, "%s. " AOF_ALLOW_FAILURES, text.data);
    buffer_free(&text);
}

/* Feeds in the whole commands, and leaves the rest in `input`. */
static bool feed_commands(struct reading *file, struct buffer *input) {
    struct bytes rest = buffer_bytes(input);
    struct redis_item item;
    for (enum redis_found found; (found = redis_scan(rest, &item)) != REDIS_NEEDS_MORE;) {
        if (found == REDIS_DAMAGE) return fail(file, file->offset + item.size, item.fault, REPAIR);
        if (found == REDIS_COMMAND) {
            if (!check_command(file, &item)) return false;
            feed_write(file->feed, (struct bytes){rest.data, item.size}, 1);
        }
        file->offset += item.size;
        rest = (struct bytes){rest.data + item.size, rest.length - item.size};
    }
    buffer_drop(input, input->length - rest.length);
    return true;
}

static bool load_commands(struct reading *file) {
    file->feed = feed_open(loader_reactors(file->loader), note_failure, file);
    if (!file->feed) return fail(file, file->offset, strerrordesc_np(errno), "Start again");
    struct buffer input = {0};
    bool is_sound = true;
    for (ssize_t got = 1; is_sound && got > 0;) {
        /* A long command is scanned again after each read, so the reads grow with it. */
        got = read_into(file, &input, READING_SIZE + input.length);
        is_sound = got >= 0 && feed_commands(file, &input) && file->error->length == 0;
        if (is_sound && loader_is_cancelled(file->loader))
            is_sound = fail(file, file->offset, "loading was cancelled", "Start again");
        if (is_sound) loader_note_progress(file->loader, (uint64_t)got);
    }
    if (!feed_finish(file->feed) && is_sound)
        is_sound = fail(file, file->offset, "the server stopped taking commands", "Start again");
    if (file->failed_commands > 1)
        file->engine->host.log(LOG_LEVEL_WARNING, "%s: %" PRIu64 " commands failed in all",
                               file->path, file->failed_commands);
    feed_close(file->feed);
    buffer_free(&input);
    return is_sound && file->error->length == 0;
}

static bool check_tail(const struct reading *file, uint64_t size, bool is_last, bool may_be_torn) {
    bool is_in_transaction = file->transaction_at != NO_TRANSACTION;
    uint64_t whole = is_in_transaction ? file->transaction_at : file->offset;
    const char *cause = is_in_transaction ? "it ends inside a transaction" : "it is cut short";
    if (whole == size) return true;
    if (!is_last)
        return fail(file, whole, cause, "As later files follow it, restore it from a backup");
    if (!may_be_torn)
        return fail(file, whole, cause,
                    "To start without what follows that offset, set aof-load-truncated to yes");
    file->engine->host.log(LOG_LEVEL_WARNING,
                           "%s: at offset %" PRIu64 ", %s. Its last %" PRIu64
                           " bytes are not loaded, and stay in the file",
                           file->path, whole, cause, size - whole);
    return true;
}

static bool load_file(struct reading *file, const char *path, bool is_last, bool may_be_torn) {
    if (!open_file(file, path)) return false;
    uint64_t size = file->end;
    bool is_loaded = load_preamble(file);
    leave_out_final_zeros(file);
    is_loaded = is_loaded && load_commands(file) && check_tail(file, size, is_last, may_be_torn);
    close(file->descriptor);
    return is_loaded;
}

static void count_databases(void *count, struct call *call) {
    *(int64_t *)count = call->config->databases;
}

bool redis_files_load(struct loader *loader, const struct redis_files *files,
                      struct buffer *error) {
    struct engine *engine = reactors_engine(loader_reactors(loader));
    struct reading file = {.loader = loader,
                           .engine = engine,
                           .error = error,
                           .allows_failures = files->allows_failures};
    task_run(engine, count_databases, &file.database_count);
    struct buffer paths = {0};
    bool is_loaded = list_paths(files, &paths, error);
    for (const char *path = NULL; is_loaded && (path = next_text(&paths, path));)
        is_loaded = load_file(&file, path, !next_text(&paths, path), files->allows_torn_tail);
    buffer_free(&paths);
    return is_loaded;
}
