/* The handlers that libc runs when the host forks or exits. */
#include "lifecycle.h"

#include <pthread.h>
#include <stdlib.h>

#include "child_errors.h"
#include "fork.h"
#include "go.h"
#include "process.h"
#include "stopping.h"
#include "successor.h"

static void after_fork_in_child(void) {
  wr_mark_forked();
  wr_reset_successor_mutex();
  wr_reset_child_error_mutex();
  wr_release_stop_signals();
  wr_close_all_unshared();
}

void wr_watch_forks(void) { pthread_atfork(wr_before_fork, wr_after_fork_in_parent, after_fork_in_child); }

static void at_exit(void) {
  if (wr_forked) return;
  WR_GO(walrustExit());
  wr_die_if_stopping();
}

/* wr_flush_at_exit marks this copy as the loadable library, and has exit stop its nodes. */
void wr_flush_at_exit(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  if (wr_forked) return;
  pthread_once(&once, wr_find_signal_calls);
  int was_library = __atomic_exchange_n(&wr_is_library, 1, __ATOMIC_SEQ_CST);
  if (!was_library) atexit(at_exit);
}
