#include "server/config_files.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <iconv.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "persist/file.h"

static bool fail_to_read(struct config_loader *loader, const char *name) {
    return config_loader_fail(loader, "cannot read '%s': %s", name, strerror(errno));
}

static bool read_all(struct config_loader *loader, const char *name, int descriptor,
                     struct buffer *text) {
    if (file_read_all(descriptor, text, (size_t)CONFIG_FILES_MAX_MIB << 20)) return true;
    if (errno != EFBIG) return fail_to_read(loader, name);
    return config_loader_fail(loader, "cannot read '%s': it is larger than %d MiB", name,
                              CONFIG_FILES_MAX_MIB);
}

/* The wide encoding that a byte-order mark announces, or NULL. Windows tools save UTF-16. */
static const char *marked_encoding(struct bytes text) {
    if (bytes_starts_with(text, BYTES("\xff\xfe\0\0"))) return "UTF-32LE";
    if (bytes_starts_with(text, BYTES("\0\0\xfe\xff"))) return "UTF-32BE";
    if (bytes_starts_with(text, BYTES("\xff\xfe"))) return "UTF-16LE";
    return bytes_starts_with(text, BYTES("\xfe\xff")) ? "UTF-16BE" : NULL;
}

static bool convert(struct buffer *text, const char *from, const char *to) {
    struct buffer converted = {0};
    size_t left = text->length, room = 4 * left;
    char *input = text->data, *output = buffer_reserve(&converted, room);
    iconv_t converter = iconv_open(to, from);
    bool opened = (intptr_t)converter != -1;
    bool valid = opened && iconv(converter, &input, &left, &output, &room) != (size_t)-1;
    if (opened) iconv_close(converter);
    converted.length = (size_t)(output - converted.data);
    buffer_free(text);
    *text = converted;
    return valid;
}

/* Text with no such mark stays the bytes that it is. */
static bool decode(struct config_files *files, const char *name, struct buffer *text) {
    const char *encoding = marked_encoding(buffer_bytes(text));
    if (files->depth == 1) files->encoding = encoding;
    return !encoding || convert(text, encoding, "UTF-8") ||
           config_loader_fail(&files->loader, "cannot read '%s' as %.6s; save it as UTF-8", name,
                              encoding);
}

bool config_files_encode(const struct config_files *files, struct buffer *text) {
    return !files->encoding || convert(text, "UTF-8", files->encoding);
}

static bool read_descriptor(struct config_files *files, const char *name, int descriptor) {
    struct config_loader *loader = &files->loader;
    struct stat status;
    if (fstat(descriptor, &status) != 0) return fail_to_read(loader, name);
    for (size_t i = 0; i < files->depth; i++)
        if (files->open[i].device == status.st_dev && files->open[i].inode == status.st_ino)
            return config_loader_fail(
                loader, "'%s' is already being read, so the includes form a loop", name);
    if (files->depth == COUNT_OF(files->open))
        return config_loader_fail(loader, "includes are nested more than %d deep",
                                  CONFIG_FILES_MAX_DEPTH);

    files->open[files->depth].device = status.st_dev;
    files->open[files->depth++].inode = status.st_ino;
    struct buffer text = {0};
    bool valid = read_all(loader, name, descriptor, &text) && decode(files, name, &text) &&
                 config_loader_read(loader, name, buffer_bytes(&text));
    if (--files->depth == 0 && *files->directory)
        files->text = text;
    else
        buffer_free(&text);
    return valid;
}

bool config_files_read(struct config_files *files, const char *path) {
    int descriptor = open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0) return fail_to_read(&files->loader, path);
    bool valid = read_descriptor(files, path, descriptor);
    close(descriptor);
    return valid;
}

bool config_files_read_text(const char *path, struct buffer *text, struct buffer *error) {
    struct config_files files = {0};
    /* Opening a pipe must not wait for a writer while the server is held. */
    int descriptor = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    struct stat status;
    bool valid;
    if (descriptor < 0 || fstat(descriptor, &status) != 0)
        valid = fail_to_read(&files.loader, path);
    else if (!S_ISREG(status.st_mode))
        valid = config_loader_fail(&files.loader, "'%s' is not a regular file", path);
    else
        valid = read_all(&files.loader, path, descriptor, text) && decode(&files, path, text);
    if (descriptor >= 0) close(descriptor);
    if (!valid) buffer_format(error, "%s", files.loader.error.data);
    config_loader_free(&files.loader);
    return valid;
}

bool config_files_read_input(struct config_files *files) {
    return read_descriptor(files, "standard input", STDIN_FILENO);
}

/* A missing directory matches nothing. An unreadable one might hold the password. */
static int stops_search(const char *path, int cause) {
    (void)path;
    return cause != ENOENT && cause != ENOTDIR;
}

/* Release it with free(). */
static char *locate(const struct config_files *files, const char *path, bool is_pattern) {
    struct buffer whole = {0};
    for (const char *next = files->directory; *path != '/' && *next; next++)
        buffer_format(&whole, "%s%c%s", is_pattern && strchr("*?[\\", *next) ? "\\" : "", *next,
                      next[1] ? "" : "/");
    buffer_format(&whole, "%s", path);
    return whole.data;
}

static bool read_matches(struct config_files *files, const char *pattern) {
    struct config_loader *loader = &files->loader;
    glob_t matches = {0};
    int outcome = glob(pattern, 0, stops_search, &matches);
    bool valid = outcome == 0 || outcome == GLOB_NOMATCH ||
                 config_loader_fail(loader, "cannot list the directories of '%s'", pattern);
    for (size_t i = 0; valid && i < matches.gl_pathc; i++)
        valid = config_files_read(files, matches.gl_pathv[i]);
    globfree(&matches);
    return valid;
}

static bool include(struct config_loader *loader, const char *pattern) {
    struct config_files *files = (struct config_files *)loader;
    bool is_pattern = strpbrk(pattern, "*?[") != NULL;
    char *path = locate(files, pattern, is_pattern);
    bool valid = is_pattern ? read_matches(files, path) : config_files_read(files, path);
    free(path);
    return valid;
}

static bool enter(struct config_loader *loader, const char *directory) {
    struct config_files *files = (struct config_files *)loader;
    char *path = locate(files, directory, false);
    bool entered = *files->directory ? realpath(path, files->directory) != NULL : chdir(path) == 0;
    free(path);
    return entered ||
           config_loader_fail(loader, "'dir': cannot enter '%s': %s", directory, strerror(errno));
}

void config_files_init(struct config_files *files, struct config *config) {
    *files = (struct config_files){.loader = {config, include, enter}};
}

static bool keep_owner_and_mode(int descriptor, const struct stat *old) {
    /* Only root may give a file away. Anybody else can still keep a group that they are in. */
    bool keeps_group = fchown(descriptor, old->st_uid, old->st_gid) == 0 ||
                       fchown(descriptor, (uid_t)-1, old->st_gid) == 0;
    return fchmod(descriptor, old->st_mode & (keeps_group ? 07777 : 07707)) == 0;
}

bool config_files_replace(const char *path, struct bytes text) {
    char target[PATH_MAX];
    struct stat old;
    bool exists = realpath(path, target) && stat(target, &old) == 0;
    if (!exists && errno != ENOENT) return false;
    if (exists) path = target;

    /* It may hold passwords, so it starts private. The dot hides it from an include's pattern. */
    struct file_draft draft = {0};
    int folder_length = (int)(strrchr(path, '/') - path);
    if (snprintf(draft.path, sizeof draft.path, "%.*s/.shoal-XXXXXX", folder_length, path) >=
        (int)sizeof draft.path) {
        errno = ENAMETOOLONG;
        return false;
    }
    draft.descriptor = mkostemp(draft.path, O_CLOEXEC);
    if (draft.descriptor < 0) return false;
    if (file_draft_write(&draft, text) && (!exists || keep_owner_and_mode(draft.descriptor, &old)))
        return file_draft_commit(&draft, path);
    file_draft_discard(&draft);
    return false;
}
