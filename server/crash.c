/* The first thread that gets a fatal signal is the reporter. It sends SIGABRT to all the others,
 * which note their own frames and then sleep for good: a watchdog's signal reaches the main thread,
 * while the one of interest is a reactor, and damaged data must not go on being served or saved.
 *
 * Nothing here uses the heap. It does use stdio's formatting and the dynamic linker, which a signal
 * handler cannot count on, so an alarm ends a report that hangs. The atomics are sequentially
 * consistent. */
#include "server/crash.h"

#include <dirent.h>
#include <dlfcn.h>
#include <execinfo.h>
#include <fcntl.h>
#include <inttypes.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#ifdef SHOAL_BACKTRACE_HEADER
#include SHOAL_BACKTRACE_HEADER
#endif

#include "server/log.h"

enum {
    MOST_FRAMES = 48,
    MOST_THREADS = CONFIG_MAX_SHARDS + 32,
    SPARE_STACK_SIZE = 256 * 1024,
    ANSWER_MILLISECONDS = 5000,
    REPORT_SECONDS = 20,
};

static const int fatal_signals[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT};

struct trace {
    char thread[16];
    void *frames[MOST_FRAMES];
    int first, count; /* those before `first` are the handler's own */
    atomic_bool is_complete;
};

static struct sigaction earlier_actions[NSIG]; /* the default, or a sanitizer's */
static atomic_bool is_reporting_enabled;
static atomic_int reporter;
static struct trace traces[MOST_THREADS];
static atomic_uint traces_begun, traces_ended;
static _Thread_local sigjmp_buf *volatile unwinding;

static uintptr_t interrupted_address(const ucontext_t *context) {
#if defined(__x86_64__)
    return (uintptr_t)context->uc_mcontext.gregs[REG_RIP];
#else
    return (uintptr_t)context->uc_mcontext.pc;
#endif
}

/* On a damaged stack the unwinder itself faults. The frames that it has found until then stay. */
static void unwind(void **frames) {
    sigjmp_buf way_out;
    if (sigsetjmp(way_out, false) == 0) {
        unwinding = &way_out;
        backtrace(frames, MOST_FRAMES);
    }
    unwinding = NULL;
}

static void take_trace(const ucontext_t *context) {
    unsigned index = atomic_fetch_add(&traces_begun, 1);
    if (index < MOST_THREADS) {
        struct trace *trace = &traces[index];
        prctl(PR_GET_NAME, trace->thread);
        unwind(trace->frames);
        while (trace->count < MOST_FRAMES && trace->frames[trace->count]) trace->count++;
        for (int i = trace->count - 1; i >= 0; i--)
            if ((uintptr_t)trace->frames[i] == interrupted_address(context)) trace->first = i;
        atomic_store(&trace->is_complete, true);
    }
    atomic_fetch_add(&traces_ended, 1);
}

/* Returns how many were signalled. */
static unsigned signal_other_threads(void) {
    int folder = open("/proc/self/task", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0) return 0;
    unsigned count = 0;
    _Alignas(struct dirent64) char entries[4096];
    for (ssize_t size; (size = getdents64(folder, entries, sizeof entries)) > 0;) {
        for (const char *next = entries; next < entries + size;) {
            const struct dirent64 *entry = (const struct dirent64 *)next;
            pid_t thread = (pid_t)strtol(entry->d_name, NULL, 10);
            count += thread > 0 && thread != gettid() && tgkill(getpid(), thread, SIGABRT) == 0;
            next += entry->d_reclen;
        }
    }
    close(folder);
    return count;
}

struct frame {
    char place[160]; /* the file and the offset, as addr2line wants them */
    bool is_logged;
};

#ifdef SHOAL_BACKTRACE_HEADER
static void ignore_failure(void *context, const char *message, int cause) {
    (void)context, (void)message, (void)cause;
}

/* Called for each function that was inlined at the address, and then for the one around them. */
static int log_source_line(void *context, uintptr_t address, const char *file, int line,
                           const char *function) {
    (void)address;
    struct frame *frame = context;
    if (!function || !file) return 0;
    const char *parent = strstr(file, "../"); /* the build folder comes before it */
    log_write(LOG_LEVEL_WARNING, "  %s %s at %s:%d", frame->place, function,
              parent ? parent + 3 : file, line);
    frame->is_logged = true;
    return 0;
}

static void log_symbol(void *context, uintptr_t address, const char *name, uintptr_t start,
                       uintptr_t size) {
    (void)address, (void)start, (void)size;
    struct frame *frame = context;
    if (name) log_write(LOG_LEVEL_WARNING, "  %s %s", frame->place, name);
    frame->is_logged = name != NULL;
}

static void log_with_names(struct frame *frame, uintptr_t address) {
    static struct backtrace_state *state;
    if (!state) state = backtrace_create_state("/proc/self/exe", false, ignore_failure, NULL);
    if (!state) return;
    backtrace_pcinfo(state, address, log_source_line, ignore_failure, frame);
    if (!frame->is_logged) backtrace_syminfo(state, address, log_symbol, ignore_failure, frame);
}
#endif

static void log_frame(uintptr_t address) {
    Dl_info found = {0}, own = {0};
    if (!dladdr((void *)address, &found)) found = (Dl_info){.dli_fname = ""};
    dladdr(traces, &own);
    /* The linker takes the program's name from where the process title now is. */
    const char *file =
        found.dli_fbase == own.dli_fbase ? "shoal-server" : basename(found.dli_fname);
    struct frame frame = {0};
    (void)snprintf(frame.place, sizeof frame.place, "%s+0x%" PRIxPTR, file,
                   address - (uintptr_t)found.dli_fbase);
#ifdef SHOAL_BACKTRACE_HEADER
    log_with_names(&frame, address);
#endif
    if (!frame.is_logged)
        log_write(LOG_LEVEL_WARNING, "  %s %s", frame.place,
                  found.dli_sname ? found.dli_sname : "?");
}

static void log_trace(const struct trace *trace) {
    if (!atomic_load(&trace->is_complete)) return;
    log_write(LOG_LEVEL_WARNING, "Thread %s%s:", trace->thread,
              trace == traces ? ", which got the signal" : "");
    /* An address to return to is past its call, and may belong to the next line. */
    for (int i = trace->first; i < trace->count; i++)
        log_frame((uintptr_t)trace->frames[i] - (i > trace->first));
}

static void report(int number, const siginfo_t *cause) {
    alarm(REPORT_SECONDS);
    unsigned others = signal_other_threads();
    char origin[64] = "";
    if (cause->si_code > 0)
        (void)snprintf(origin, sizeof origin, " at address 0x%" PRIxPTR, (uintptr_t)cause->si_addr);
    else if (cause->si_pid != getpid())
        (void)snprintf(origin, sizeof origin, ", sent by process %d", (int)cause->si_pid);
    log_write(LOG_LEVEL_WARNING,
              "=== Crash report: Shoal " SHOAL_VERSION " got SIG%s%s ===", sigabbrev_np(number),
              origin);
    log_trace(&traces[0]);
    /* Not all answer: some are the kernel's workers, and one may be waiting for a disk. */
    for (int i = 0; i < ANSWER_MILLISECONDS && atomic_load(&traces_ended) <= others; i++)
        usleep(1000);
    for (size_t i = 1; i < MOST_THREADS; i++) log_trace(&traces[i]);
    log_write(LOG_LEVEL_WARNING, "=== End of the crash report ===");
    alarm(0);
}

static void on_fatal_signal(int number, siginfo_t *cause, void *context) {
    if (unwinding && cause->si_code > 0) siglongjmp(*unwinding, 1);
    int first = 0;
    if (atomic_load(&is_reporting_enabled) &&
        atomic_compare_exchange_strong(&reporter, &first, gettid())) {
        take_trace(context);
        report(number, cause);
    } else if (first && first != gettid()) {
        /* The reporter's trace is the first. */
        while (!atomic_load(&traces_begun)) usleep(1000);
        take_trace(context);
        /* The report needs the locks that logging takes. */
        if (cause->si_code == SI_TKILL && log_is_writing()) return;
        for (;;) pause();
    }
    /* End as without a handler, with a core dump. A real fault happens again on return. */
    sigaction(number, &earlier_actions[number], NULL);
    if (cause->si_code > 0) return;
    (void)raise(number);
    /* The first process of a container ignores a signal that it has no handler for. */
    if (getpid() == 1) _exit(128 + number);
}

void crash_install(void) {
    /* The first call loads the unwinder, which allocates. */
    backtrace((void *[1]){0}, 1);
    crash_prepare_thread();
    struct sigaction action = {.sa_sigaction = on_fatal_signal,
                               .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_NODEFER | SA_RESTART};
    for (size_t i = 0; i < COUNT_OF(fatal_signals); i++)
        sigaction(fatal_signals[i], &action, &earlier_actions[fatal_signals[i]]);
}

/* The stack is kept to the end of the process, and takes no memory until it is used. */
void crash_prepare_thread(void) {
    stack_t stack;
    if (sigaltstack(NULL, &stack) != 0 || !(stack.ss_flags & SS_DISABLE))
        return; /* a sanitizer's */
    void *room = mmap(NULL, SPARE_STACK_SIZE, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    if (room != MAP_FAILED)
        sigaltstack(&(stack_t){.ss_sp = room, .ss_size = SPARE_STACK_SIZE}, NULL);
}

void crash_enable_report(bool is_enabled) {
    atomic_store(&is_reporting_enabled, is_enabled);
}
