/* The signals that end a host which has no thread of its own left. See orphan.go. */
#include <signal.h>
#include <stddef.h>

static const int stop_signals[] = {SIGINT, SIGTERM, SIGHUP};

int stop_signal_is_pending(void) {
  sigset_t pending;
  int any = 0;
  sigpending(&pending);
  for (size_t i = 0; i < sizeof stop_signals / sizeof *stop_signals; i++) any |= sigismember(&pending, stop_signals[i]);
  return any;
}

/* deliver_stop_signals lets a pending one be delivered on this thread. */
void deliver_stop_signals(void) {
  sigset_t set, before;
  sigemptyset(&set);
  for (size_t i = 0; i < sizeof stop_signals / sizeof *stop_signals; i++) sigaddset(&set, stop_signals[i]);
  pthread_sigmask(SIG_UNBLOCK, &set, &before);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
}
