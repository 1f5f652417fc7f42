/* Blocks the host's signals while one of its threads is in Go. A handler that ran there would
 * overrun a goroutine's small stack. A Go program's own runtime handles its signals, so this
 * file acts only in the loadable library. */
#include "signals.h"

#include <errno.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

#include "atomics.h"
#include "process.h"
#include "stopping.h"

/* glibc's SIGRTMIN. Go never blocks it, because musl uses it. */
enum { FIRST_REALTIME = 34 };

/* wr_blockable_signals fills set with every signal but the faults and those that Go unblocks on its threads. */
void wr_blockable_signals(sigset_t *set) {
  static const int unblockable[] = {SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGSTKFLT, SIGSYS,
                               SIGCHLD, SIGURG, SIGPROF, FIRST_REALTIME};
  sigfillset(set);
  for (size_t i = 0; i < sizeof unblockable / sizeof *unblockable; i++) sigdelset(set, unblockable[i]);
}

static int has_handler(const struct sigaction *action) {
  return action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN;
}

/* The handler of a signal that cannot be blocked needs the alternate stack. */
static void move_to_alternate_stack(int number) {
  struct sigaction action;
  if (sigaction(number, NULL, &action) != 0 || !has_handler(&action) || (action.sa_flags & SA_ONSTACK)) return;
  action.sa_flags |= SA_ONSTACK;
  sigaction(number, &action, NULL);
}

/* wr_block_signals blocks signals on this thread. It leaves out those that stop a process, unless the host handles them. */
wr_blocked_signals wr_block_signals(void) {
  static const int stopping[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP};
  wr_blocked_signals blocked = {.active = WR_LOAD(wr_is_library)};
  if (!blocked.active) return blocked;
  move_to_alternate_stack(SIGCHLD);
  move_to_alternate_stack(SIGPROF);
  move_to_alternate_stack(FIRST_REALTIME);
  sigset_t set;
  wr_blockable_signals(&set);
  for (size_t i = 0; i < sizeof stopping / sizeof *stopping; i++) {
    struct sigaction action;
    if (sigaction(stopping[i], NULL, &action) == 0 && (!has_handler(&action) || wr_is_default_action(&action))) {
      sigdelset(&set, stopping[i]);
    }
  }
  pthread_sigmask(SIG_BLOCK, &set, &blocked.before);
  return blocked;
}

/* wr_restore_signals restores the mask. It drops a SIGPIPE that walrust's writes raised, and keeps one from another process. */
void wr_restore_signals(const wr_blocked_signals *blocked) {
  static const struct timespec no_wait;
  if (!blocked->active) return;
  int saved = errno;
  sigset_t set;
  siginfo_t info;
  sigemptyset(&set);
  sigaddset(&set, SIGPIPE);
  int taken = sigismember(&blocked->before, SIGPIPE) ? 0 : sigtimedwait(&set, &info, &no_wait);
  int foreign = taken == SIGPIPE && info.si_pid != getpid();
  pthread_sigmask(SIG_SETMASK, &blocked->before, NULL);
  if (foreign) raise(SIGPIPE);
  errno = saved;
}
