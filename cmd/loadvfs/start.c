/* Keeps Go's runtime, which starts as the library loads, away from the host's signals.
 * A constructor with a priority runs before Go's, and one without runs after it. */
#include <signal.h>
#include <stddef.h>

static sigset_t hosts_mask;
static struct sigaction hosts_sigpipe;

/* Go's threads inherit this mask. So they take no signal that the host has blocked
 * in order to wait for it, and their writes to broken sockets only fail. Go itself
 * needs the signals that are left out. */
__attribute__((constructor(101))) static void before_go(void) {
  static const int needed[] = {SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGSYS, SIGCHLD, SIGURG, SIGPROF};
  sigset_t blocked;
  sigfillset(&blocked);
  for (size_t i = 0; i < sizeof needed / sizeof *needed; i++) sigdelset(&blocked, needed[i]);
  pthread_sigmask(SIG_BLOCK, &blocked, &hosts_mask);
  sigaction(SIGPIPE, NULL, &hosts_sigpipe);
}

/* Go's handler for SIGPIPE would swallow some that were meant for the host. */
__attribute__((constructor)) static void after_go(void) {
  sigaction(SIGPIPE, &hosts_sigpipe, NULL);
  pthread_sigmask(SIG_SETMASK, &hosts_mask, NULL);
}
