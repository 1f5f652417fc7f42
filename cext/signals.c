/* The host's signals while one of its threads is in Go. A Go program's own runtime
 * sees to them, so this acts only in the loaded library. */
#include <errno.h>
#include <signal.h>
#include <unistd.h>

#include "shim.h"

static int lacks_stack(const struct sigaction *action) {
  return action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN && !(action->sa_flags & SA_ONSTACK);
}

/* A handler without SA_ONSTACK would overrun a goroutine's small stack. Go adds the
 * flag to those that it finds as it loads, and this adds it to later ones. */
void wr_vet_handlers(void) {
  if (!WR_LOAD(wr_is_library)) return;
  for (int number = 1; number < NSIG; number++) {
    struct sigaction found, replaced;
    if (sigaction(number, NULL, &found) != 0 || !lacks_stack(&found)) continue;
    found.sa_flags |= SA_ONSTACK;
    if (sigaction(number, &found, &replaced) == 0 && replaced.sa_handler != found.sa_handler) {
      replaced.sa_flags |= SA_ONSTACK; /* another thread has just set it */
      sigaction(number, &replaced, NULL);
    }
  }
}

static sigset_t only_sigpipe(void) {
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, SIGPIPE);
  return set;
}

/* wr_hold_sigpipe blocks it on this thread, and reports whether that is a change. */
int wr_hold_sigpipe(void) {
  sigset_t set = only_sigpipe(), before;
  return WR_LOAD(wr_is_library) && pthread_sigmask(SIG_BLOCK, &set, &before) == 0 && !sigismember(&before, SIGPIPE);
}

/* wr_release_sigpipe drops one that walrust's writes raised, and keeps another process's. */
void wr_release_sigpipe(const int *held) {
  static const struct timespec no_wait;
  if (!*held) return;
  sigset_t set = only_sigpipe();
  siginfo_t info;
  int saved = errno;
  int foreign = sigtimedwait(&set, &info, &no_wait) == SIGPIPE && info.si_pid != getpid();
  pthread_sigmask(SIG_UNBLOCK, &set, NULL);
  if (foreign) raise(SIGPIPE);
  errno = saved;
}
