#include "persist/aof/folder.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "core/base/integer.h"
#include "persist/aof/format.h"
#include "persist/file.h"

/* The longest that is added to the stem, or to the folder's path for what is set aside. */
enum { NAME_ROOM = 64 };

bool aof_complain(struct buffer *error, const char *action, const char *path) {
    int cause = errno;
    buffer_format(error, "cannot %s %s: %s", action, path, strerrordesc_np(cause));
    errno = cause;
    return false;
}

bool aof_folder_open(struct aof_folder *folder, const char *path, const char *stem,
                     struct buffer *error) {
    *folder = (struct aof_folder){0};
    if (mkdir(path, 0755) == 0 ? !file_sync_folder_of(path) : errno != EEXIST)
        return aof_complain(error, "create", path);
    if (!realpath(path, folder->path.text)) return aof_complain(error, "open", path);
    if (strlen(folder->path.text) + NAME_ROOM + NAME_MAX >= PATH_MAX ||
        strlen(stem) + NAME_ROOM > NAME_MAX) {
        errno = ENAMETOOLONG;
        return aof_complain(error, "name the files in", path);
    }
    (void)snprintf(folder->stem, sizeof folder->stem, "%s", stem);
    folder->lock = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder->lock < 0) return aof_complain(error, "open", folder->path.text);
    /* Any other failure is of a file system that has no locks. */
    if (flock(folder->lock, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
        buffer_format(error, "%s is in use by another process", folder->path.text);
        close(folder->lock);
        return false;
    }
    folder->is_open = true;
    return true;
}

void aof_folder_close(struct aof_folder *folder) {
    if (folder->is_open) close(folder->lock);
    folder->is_open = false;
}

PRINTF_LIKE(1) static struct aof_path make_path(const char *format, ...) {
    struct aof_path path;
    va_list arguments;
    va_start(arguments, format);
    CHECK(vsnprintf(path.text, sizeof path.text, format, arguments) < PATH_MAX);
    va_end(arguments);
    return path;
}

struct aof_path aof_manifest_path(const struct aof_folder *folder) {
    return make_path("%s/%s.manifest", folder->path.text, folder->stem);
}

struct aof_path aof_base_path(const struct aof_folder *folder, uint64_t generation) {
    return make_path("%s/%s.%" PRIu64 ".shoal.rdb", folder->path.text, folder->stem, generation);
}

struct aof_path aof_segment_path(const struct aof_folder *folder, uint64_t generation,
                                 unsigned shard) {
    return make_path("%s/%s.%" PRIu64 ".shard-%u.log", folder->path.text, folder->stem, generation,
                     shard);
}

bool aof_map(const char *path, struct bytes *data) {
    *data = BYTES("");
    int descriptor = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (descriptor < 0) return false;
    struct stat status;
    int cause = fstat(descriptor, &status) != 0 ? errno : S_ISDIR(status.st_mode) ? EISDIR : 0;
    if (!cause && status.st_size > 0) {
        size_t size = (size_t)status.st_size;
        void *start = mmap(NULL, size, PROT_READ, MAP_SHARED, descriptor, 0);
        if (start == MAP_FAILED) {
            cause = errno;
        } else {
            madvise(start, size, MADV_SEQUENTIAL);
            *data = (struct bytes){start, size};
        }
    }
    close(descriptor);
    errno = cause;
    return !cause;
}

void aof_unmap(struct bytes data) {
    if (data.length) munmap((void *)data.data, data.length);
}

enum aof_finding aof_folder_read(const struct aof_folder *folder, struct aof_manifest *manifest,
                                 struct buffer *error) {
    *manifest = (struct aof_manifest){0};
    struct aof_path path = aof_manifest_path(folder);
    struct bytes text;
    if (!aof_map(path.text, &text)) {
        if (errno == ENOENT) return AOF_FOUND_NOTHING;
        aof_complain(error, "read", path.text);
        return AOF_FOUND_ERROR;
    }
    struct buffer cause = {0};
    enum aof_finding finding = !aof_manifest_is_ours(text)                  ? AOF_FOUND_REDIS
                               : aof_manifest_parse(manifest, text, &cause) ? AOF_FOUND_OURS
                                                                            : AOF_FOUND_ERROR;
    if (cause.length) buffer_format(error, "%s, %s", path.text, cause.data);
    buffer_free(&cause);
    aof_unmap(text);
    return finding;
}

static enum aof_finding read_quietly(const struct aof_folder *folder,
                                     struct aof_manifest *manifest) {
    struct buffer ignored = {0};
    enum aof_finding finding = aof_folder_read(folder, manifest, &ignored);
    buffer_free(&ignored);
    return finding;
}

bool aof_folder_aside(struct aof_folder *folder, const char *path, struct aof_path *target,
                      struct buffer *error) {
    if (!folder->aside.text[0]) {
        struct aof_path aside =
            make_path("%s/set-aside-%lld-XXXXXX", folder->path.text, (long long)time(NULL));
        if (!mkdtemp(aside.text) || !file_sync_folder_of(aside.text))
            return aof_complain(error, "create", aside.text);
        folder->aside = aside;
    }
    *target = make_path("%s/%s", folder->aside.text, basename(path));
    return true;
}

bool aof_folder_move_aside(struct aof_folder *folder, const char *path, struct buffer *error) {
    struct aof_path target;
    return aof_folder_aside(folder, path, &target, error) &&
           (rename(path, target.text) == 0 || aof_complain(error, "set aside", path));
}

static bool copy_aside(struct aof_folder *folder, const char *path, struct buffer *error) {
    struct aof_path target;
    struct bytes text;
    if (!aof_folder_aside(folder, path, &target, error)) return false;
    bool is_copied = (aof_map(path, &text) && file_replace(target.text, target.text, text)) ||
                     aof_complain(error, "set aside", path);
    aof_unmap(text);
    return is_copied;
}

bool aof_folder_write(struct aof_folder *folder, const struct aof_manifest *manifest,
                      struct buffer *error) {
    struct aof_path path = aof_manifest_path(folder);
    struct aof_manifest old;
    enum aof_finding finding = read_quietly(folder, &old);
    aof_manifest_free(&old);
    if (finding > AOF_FOUND_OURS && !copy_aside(folder, path.text, error)) return false;
    struct aof_path temporary = make_path("%s/temp-%s.manifest", folder->path.text, folder->stem);
    struct buffer text = {0};
    aof_manifest_format(manifest, &text);
    bool is_written = file_replace(temporary.text, path.text, buffer_bytes(&text)) ||
                      aof_complain(error, "write", path.text);
    buffer_free(&text);
    return is_written;
}

/* A file whose name begins with the stem and a dot. */
struct member {
    struct aof_path path;
    uint64_t generation; /* 0 unless it is a base or a segment of Shoal's */
    bool is_base;
};

static bool next_member(const struct aof_folder *folder, DIR *listing, struct member *member) {
    size_t stem = strlen(folder->stem);
    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        if (strncmp(entry->d_name, folder->stem, stem) != 0 || entry->d_name[stem] != '.') continue;
        const char *digits = entry->d_name + stem + 1;
        const char *rest = digits + strspn(digits, "0123456789");
        member->path = make_path("%s/%s", folder->path.text, entry->d_name);
        member->is_base = strcmp(rest, ".shoal.rdb") == 0;
        bool is_segment = strncmp(rest, ".shard-", 7) == 0 &&
                          strcmp(rest + 7 + strspn(rest + 7, "0123456789"), ".log") == 0;
        if (!(member->is_base || is_segment) ||
            !integer_parse_unsigned((struct bytes){digits, (size_t)(rest - digits)},
                                    &member->generation) ||
            member->generation > UINT32_MAX * (uint64_t)1024)
            member->generation = 0;
        if (strcmp(digits, "manifest") != 0) return true;
    }
    if (listing) closedir(listing);
    return false;
}

uint64_t aof_folder_last_generation(const struct aof_folder *folder) {
    uint64_t last = 0;
    struct member member;
    for (DIR *listing = opendir(folder->path.text); next_member(folder, listing, &member);)
        if (member.generation > last) last = member.generation;
    return last;
}

static bool lists(const struct aof_manifest *manifest, uint64_t generation) {
    for (size_t i = 0; i < aof_manifest_count(manifest); i++)
        if (aof_manifest_listings(manifest)[i].generation == generation) return true;
    return false;
}

static bool may_hold_data(const char *path) {
    struct stat status;
    return stat(path, &status) != 0 || (size_t)status.st_size > sizeof(struct aof_segment_header);
}

/* What cannot be tidied away does no harm where it is. */
void aof_folder_tidy(struct aof_folder *folder, const struct aof_manifest *manifest,
                     enum aof_tidying tidying) {
    struct buffer ignored = {0};
    struct member member;
    for (DIR *listing = opendir(folder->path.text); next_member(folder, listing, &member);) {
        bool is_listed = lists(manifest, member.generation);
        if (member.generation && (member.is_base ? member.generation == manifest->base : is_listed))
            continue;
        if (tidying == AOF_SET_ALL_ASIDE ||
            (tidying == AOF_DELETE_SUPERSEDED && member.generation > manifest->base && !is_listed &&
             may_hold_data(member.path.text)))
            aof_folder_move_aside(folder, member.path.text, &ignored);
        else if (member.generation)
            unlink(member.path.text);
    }
    buffer_free(&ignored);
}

void aof_folder_discard(struct aof_folder *folder, uint64_t generation, unsigned segments) {
    struct aof_manifest manifest;
    if (read_quietly(folder, &manifest) != AOF_FOUND_ERROR) {
        struct aof_path path = aof_base_path(folder, generation);
        if (manifest.base != generation) unlink(path.text);
        for (unsigned i = 0; i < segments && !lists(&manifest, generation); i++) {
            path = aof_segment_path(folder, generation, i);
            unlink(path.text);
        }
    }
    aof_manifest_free(&manifest);
}
