#include "server/config_rewrite.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/config/rewrite.h"
#include "persist/file.h"
#include "server/config_files.h"

static bool keep_owner_and_mode(int descriptor, const struct stat *old) {
    /* Only root may give a file away. Anybody else can still keep a group that they are in. */
    bool keeps_group = fchown(descriptor, old->st_uid, old->st_gid) == 0 ||
                       fchown(descriptor, (uid_t)-1, old->st_gid) == 0;
    return fchmod(descriptor, old->st_mode & (keeps_group ? 07777 : 07707)) == 0;
}

static bool replace_file(const char *path, struct bytes text) {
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

static bool rewrite(const struct server *server, struct config_files *files,
                    const struct config *wanted) {
    struct config_loader *loader = &files->loader;
    struct stat status;
    bool exists = stat(server->config_file, &status) == 0;
    if (!exists && errno != ENOENT) return config_loader_fail(loader, "%s", strerror(errno));
    if (exists && !S_ISREG(status.st_mode))
        return config_loader_fail(loader, "'%s' is not a regular file", server->config_file);
    if (exists && !config_files_read(files, server->config_file)) return false;
    if (loader->set_at[OPTION_ID_dir].source &&
        !option_set(&option_table[OPTION_ID_dir], loader->config, bytes_of(files->directory),
                    &loader->error))
        return false;

    struct buffer text = {0};
    config_rewrite(loader, buffer_bytes(&files->text), wanted, &text);
    bool is_done = (exists && bytes_equal(buffer_bytes(&text), buffer_bytes(&files->text))) ||
                   (config_files_encode(files, &text) &&
                    replace_file(server->config_file, buffer_bytes(&text))) ||
                   config_loader_fail(loader, "%s", strerror(errno));
    buffer_free(&text);
    return is_done;
}

bool config_rewrite_file(const struct server *server, struct buffer *error) {
    struct config written, wanted = server->config; /* which borrows its strings */
    if (server->has_automatic_shards) wanted.shards = 0;
    if (server->node) wanted.replicaof = (struct master_address){0}; /* nodes.conf has it */
    config_init(&written);
    struct config_files files;
    config_files_init(&files, &written);
    files.loader.keeps_trace = true;
    memcpy(files.directory, server->first_directory, sizeof files.directory);
    bool is_done = rewrite(server, &files, &wanted);
    buffer_append(error, buffer_bytes(&files.loader.error));
    buffer_free(&files.text);
    config_loader_free(&files.loader);
    config_free(&written);
    return is_done;
}
