/* The host process: its clock, its environment and its exit. */
#include <limits.h>
#include <linux/futex.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "_cgo_export.h"
#include "shim.h"

extern char **environ;

int wr_is_library; /* and not part of a Go program, which ends without C's help */

/* wr_now_ns is the clock of clock.System's Elapsed. */
int64_t wr_now_ns(void) {
  struct timespec now;
  clock_gettime(CLOCK_BOOTTIME, &now);
  return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

void wr_sleep_ns(int64_t nanoseconds) {
  struct timespec span = {.tv_sec = nanoseconds / 1000000000, .tv_nsec = nanoseconds % 1000000000};
  nanosleep(&span, NULL);
}

/* wr_notify rings a board.Bell. */
void wr_notify(uint32_t *word) {
  __atomic_add_fetch(word, 1, __ATOMIC_SEQ_CST);
  syscall(SYS_futex, word, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

char **wr_environment(void) { return environ; }

static void at_exit(void) {
  if (wr_forked) return;
  WR_GO(walrustExit());
  wr_die_if_stopping();
}

/* wr_flush_at_exit marks this copy as the loaded library. */
void wr_flush_at_exit(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  if (wr_forked) return;
  pthread_once(&once, wr_find_signal_calls);
  if (!__atomic_exchange_n(&wr_is_library, 1, __ATOMIC_SEQ_CST)) atexit(at_exit);
}
