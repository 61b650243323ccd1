#include "server/config_rewrite.h"

#include <errno.h>
#include <sys/stat.h>

#include "core/config/rewrite.h"
#include "server/config_files.h"
#include "shards/engine.h"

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
    bool is_done = config_rewrite(loader, buffer_bytes(&files->text), wanted,
                                  &server->engine->access.acl.users, server->commands, &text) &&
                   ((exists && bytes_equal(buffer_bytes(&text), buffer_bytes(&files->text))) ||
                    (config_files_encode(files, &text) &&
                     config_files_replace(server->config_file, buffer_bytes(&text))) ||
                    config_loader_fail(loader, "%s", strerror(errno)));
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
