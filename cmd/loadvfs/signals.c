/* Keeps Go's runtime, which starts as the library loads, away from the host's signals.
 * A constructor with a priority runs before Go's, and one without runs after it. */
#include <signal.h>
#include <stddef.h>

#include "../../cext/signals.h"

static sigset_t blocked, hosts_mask;
static struct sigaction hosts_actions[NSIG];

/* Go's threads inherit this mask. So they run none of the host's handlers, take no
 * signal that it has blocked in order to wait for it, and get only an error from a
 * broken socket. */
__attribute__((constructor(101))) static void before_go(void) {
  wr_blockable_signals(&blocked);
  pthread_sigmask(SIG_BLOCK, &blocked, &hosts_mask);
  for (int number = 1; number < NSIG; number++) sigaction(number, NULL, &hosts_actions[number]);
}

/* Go has taken SIGPIPE, and moved the host's handlers to a stack of 32 KiB. This undoes both. */
__attribute__((constructor)) static void after_go(void) {
  for (int number = 1; number < NSIG; number++) {
    struct sigaction now;
    if (sigismember(&blocked, number) != 1 || sigaction(number, NULL, &now) != 0) continue;
    const struct sigaction *before = &hosts_actions[number];
    if (number == SIGPIPE || (now.sa_handler == before->sa_handler && now.sa_flags != before->sa_flags)) sigaction(number, before, NULL);
  }
  pthread_sigmask(SIG_SETMASK, &hosts_mask, NULL);
}
