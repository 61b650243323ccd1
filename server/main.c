#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "server/process.h"
#include "server/service.h"
#include "server/startup.h"
#include "server/supervisor.h"

int main(int argc, char **argv) {
    process_fill_standard_streams();
    struct server server = {0};
    config_init(&server.config);
    if (!getcwd(server.first_directory, sizeof server.first_directory))
        memcpy(server.first_directory, "/", 2); /* it is gone, so no relative path works */
    enum startup_outcome outcome =
        startup_configure(argc, argv, &server.config, &server.config_file);
    if (outcome == STARTUP_CHECK && !server_check(&server)) outcome = STARTUP_FAILED;
    if (outcome == STARTUP_SERVE && !(service_prepare(&server, argc, argv) && server_run(&server)))
        outcome = STARTUP_FAILED;
    supervisor_free(server.supervisor);
    config_free(&server.config);
    free(server.config_file);
    free(server.acl_file);
    return outcome == STARTUP_FAILED ? EXIT_FAILURE : EXIT_SUCCESS;
}
