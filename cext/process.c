/* The host process: its clock, and the ways that it ends. */
#include <errno.h>
#include <limits.h>
#include <linux/futex.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "_cgo_export.h"
#include "shim.h"

extern char **environ;

int wr_is_library; /* and not part of a Go program, which ends without C's help */
static int sigterm_fd = -1;
static int terminating;

/* wr_now is the clock of clock.System's Elapsed. */
int64_t wr_now(void) {
  struct timespec now;
  clock_gettime(CLOCK_BOOTTIME, &now);
  return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

void wr_pause(int64_t nanoseconds) {
  struct timespec span = {.tv_sec = nanoseconds / 1000000000, .tv_nsec = nanoseconds % 1000000000};
  nanosleep(&span, NULL);
}

/* wr_ring rings a board.Bell. */
void wr_ring(uint32_t *rings) {
  __atomic_add_fetch(rings, 1, __ATOMIC_SEQ_CST);
  syscall(SYS_futex, rings, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

char **wr_environment(void) { return environ; }

void wr_die_by_sigterm(void) {
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, SIGTERM);
  signal(SIGTERM, SIG_DFL);
  pthread_sigmask(SIG_UNBLOCK, &set, NULL);
  kill(getpid(), SIGTERM);
}

static void at_exit(void) {
  if (wr_forked) return;
  WR_GO(walrustExit());
  if (WR_LOAD(terminating)) wr_die_by_sigterm();
}

void wr_flush_at_exit(void) {
  if (!wr_forked && !__atomic_exchange_n(&wr_is_library, 1, __ATOMIC_SEQ_CST)) atexit(at_exit);
}

void wr_on_sigterm(int number) {
  struct sigaction current;
  int saved = errno;
  /* A handler that the host set later may call the one it replaced. */
  if (sigaction(number, NULL, &current) == 0 && current.sa_handler == wr_on_sigterm) {
    if (__atomic_exchange_n(&terminating, 1, __ATOMIC_SEQ_CST) || write(sigterm_fd, "", 1) != 1) {
      wr_die_by_sigterm();
    }
  }
  errno = saved;
}

/* wr_sigterm_is_free reports whether the host has left SIGTERM at its default. */
int wr_sigterm_is_free(void) {
  struct sigaction current;
  return WR_LOAD(wr_is_library) && sigaction(SIGTERM, NULL, &current) == 0 && current.sa_handler == SIG_DFL;
}

/* wr_catch_sigterm turns the first SIGTERM into a byte on notify_fd. */
void wr_catch_sigterm(int notify_fd) {
  struct sigaction action = {.sa_handler = wr_on_sigterm, .sa_flags = SA_ONSTACK | SA_RESTART};
  sigterm_fd = notify_fd;
  sigaction(SIGTERM, &action, NULL);
}

/* wr_release_sigterm gives a forked child the default back. */
void wr_release_sigterm(void) {
  struct sigaction current;
  if (sigaction(SIGTERM, NULL, &current) == 0 && current.sa_handler == wr_on_sigterm) signal(SIGTERM, SIG_DFL);
}
