#include "server/daemon.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "server/log.h"

static int to_parent = -1;
static bool keeps_standard_error;

static _Noreturn void await_child(int from_child, const char *logfile) {
    char sign;
    ssize_t count;
    do {
        count = read(from_child, &sign, 1);
    } while (count < 0 && errno == EINTR);
    if (count != 1 && *logfile) log_complain("could not start; the cause is in %s", logfile);
    _exit(count == 1 ? EXIT_SUCCESS : EXIT_FAILURE);
}

bool daemon_begin(const char *logfile) {
    int ends[2];
    pid_t child = pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0) {
        log_write(LOG_LEVEL_WARNING, "Cannot start in the background: %m");
        return false;
    }
    close(ends[child ? 1 : 0]);
    if (child) await_child(ends[0], logfile);
    to_parent = ends[1];
    setsid();
    keeps_standard_error = log_take_standard_error();
    return true;
}

void daemon_release(void) {
    if (to_parent < 0) return;
    int nowhere = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (nowhere >= 0) {
        dup2(nowhere, STDIN_FILENO);
        dup2(nowhere, STDOUT_FILENO);
        if (!keeps_standard_error) dup2(nowhere, STDERR_FILENO);
        close(nowhere);
    }
    if (write(to_parent, "", 1) != 1) log_write(LOG_LEVEL_VERBOSE, "The parent process is gone");
    close(to_parent);
    to_parent = -1;
}
