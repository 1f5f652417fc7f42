/* The signals that end a host which has no thread of its own left. See orphan.go. */
#include <signal.h>
#include <stddef.h>

static const int ending[] = {SIGINT, SIGTERM, SIGHUP};

int ending_is_pending(void) {
  sigset_t pending;
  int any = 0;
  sigpending(&pending);
  for (size_t i = 0; i < sizeof ending / sizeof *ending; i++) any |= sigismember(&pending, ending[i]);
  return any;
}

/* take_ending lets such a signal be delivered on this thread. */
void take_ending(void) {
  sigset_t set, before;
  sigemptyset(&set);
  for (size_t i = 0; i < sizeof ending / sizeof *ending; i++) sigaddset(&set, ending[i]);
  pthread_sigmask(SIG_UNBLOCK, &set, &before);
  pthread_sigmask(SIG_SETMASK, &before, NULL);
}
