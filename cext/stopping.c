/* Stops the nodes before a signal ends the process. Wherever TERM would take its default action,
 * on_stop_signal runs instead: it has Go stop the nodes, and the process then dies by that
 * signal. It does the same for an INT or HUP that the host raises itself. Sent by another process,
 * those two keep their default action. A handler of the host's is never replaced or wrapped.
 *
 * Many handlers end by restoring the default and raising the signal again, which leaves no
 * moment to step in. So imports.c redirects the host's calls of sigaction, signal, raise and
 * kill to this file. To the host, on_stop_signal reads as SIG_DFL.
 *
 * Signal handlers run this code, so it uses atomics and no mutex. */
#define _GNU_SOURCE
#include "stopping.h"

#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <stdint.h>
#include <ucontext.h>
#include <unistd.h>

#include "atomics.h"
#include "fork.h"
#include "handoff.h"
#include "imports.h"
#include "process.h"
#include "successor.h"

enum {
  /* A thread that signals itself, or that the signal wakes, does not expect to go on, so it is
   * held during the stop. But that thread may have a lock which the stop needs: SQLite's, malloc's,
   * or that of the host's log callback. So the hold is bounded, and short in a handler of TERM. */
  HOLD_IN_HANDLER_MS = 1000,
  HOLD_MS = 5000,
  /* A second Ctrl-C ends the process at once. One that comes sooner than this is taken for a copy
   * of the first, passed on by a parent such as npm. */
  SECOND_INTERRUPT_MS = 1000
};

static const int stop_signals[] = {SIGTERM, SIGINT, SIGHUP};

static wr_signal_calls libc;
static pid_t owner; /* the process in which Go reads stop_pipe, or 0; never a forked child */
static int stop_pipe;
static int stop_signal; /* the signal that the process is to die by, or 0 */
static int64_t stop_began_ns;
static int hold_ms = HOLD_IN_HANDLER_MS;

/* The kernel gives process 1 no default action. Its nodes still stop for SIGTERM, because a SIGKILL will follow. */
static int is_ours_to_catch(int number) {
  if (number != SIGTERM && number != SIGINT && number != SIGHUP) return 0;
  pid_t self = getpid();
  return self == WR_LOAD(owner) && (self != 1 || number == SIGTERM);
}

static int is_always_caught(int number) { return number == SIGTERM && is_ours_to_catch(number); }

static void die_by(int number) {
  struct sigaction action = {.sa_handler = SIG_DFL};
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, number);
  libc.sigaction(number, &action, NULL);
  pthread_sigmask(SIG_UNBLOCK, &set, NULL);
  libc.kill(getpid(), number);
}

/* wr_die_if_stopping ends the process by the signal that began a stop. It returns if there is none, and in process 1. */
void wr_die_if_stopping(void) {
  int number = WR_LOAD(stop_signal);
  if (number == 0) return;
  die_by(number);
  WR_STORE(stop_signal, 0);
}

/* A thread that is in Go must not be held. Such a thread has SIGUSR2 blocked (signals.c). */
static int may_be_in_go(const ucontext_t *interrupted) { return sigismember(&interrupted->uc_sigmask, SIGUSR2); }

/* raise delivers to the calling thread, but kill may deliver to any. */
static int has_signalled_itself(const siginfo_t *info, const ucontext_t *interrupted) {
  return info->si_pid == getpid() && (info->si_code == SI_TKILL || (info->si_code == SI_USER && !may_be_in_go(interrupted)));
}

/* interrupted_a_wait reports whether a call such as sleep or poll is about to fail with EINTR.
 * The thread would then do what it would never have reached without walrust. */
static int interrupted_a_wait(const ucontext_t *interrupted) {
#if defined(__x86_64__)
  long result = (long)interrupted->uc_mcontext.gregs[REG_RAX];
#elif defined(__aarch64__)
  long result = (long)interrupted->uc_mcontext.regs[0];
#else
  long result = 0;
#endif
  return result == -EINTR && !may_be_in_go(interrupted);
}

/* begin_stop asks Go to stop the nodes, unless an earlier signal has. It reports whether this signal was the first. */
static int begin_stop(int number) {
  int none = 0;
  int is_first = __atomic_compare_exchange_n(&stop_signal, &none, number, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
  if (!is_first) return 0;
  WR_STORE(stop_began_ns, wr_now_ns());
  ssize_t written = write(stop_pipe, "", 1);
  if (written != 1) wr_die_if_stopping();
  return 1;
}

/* wr_is_stopping reports whether a signal has begun a stop. */
int wr_is_stopping(void) { return WR_LOAD(stop_signal) != 0; }

static int stop_began_recently(void) {
  int64_t began = WR_LOAD(stop_began_ns); /* 0 until begin_stop has stored it */
  return wr_is_stopping() && (began == 0 || wr_now_ns() - began < SECOND_INTERRUPT_MS * WR_MILLISECOND);
}

static void hold(int milliseconds) {
  int64_t deadline = wr_now_ns() + milliseconds * WR_MILLISECOND;
  while (wr_is_stopping() && wr_now_ns() < deadline) wr_sleep_ns(10 * WR_MILLISECOND);
}

static void on_stop_signal(int number, siginfo_t *info, void *interrupted);

/* wr_is_default_action reports whether a signal with this action ends the process. */
int wr_is_default_action(const struct sigaction *action) {
  return action->sa_handler == SIG_DFL || action->sa_sigaction == on_stop_signal;
}

/* stop_by acts on a signal whose action is the default. info and interrupted are NULL if they are not known. */
static void stop_by(int number, const siginfo_t *info, const ucontext_t *interrupted) {
  int raised = info != NULL && has_signalled_itself(info, interrupted);
  if (!is_ours_to_catch(number)) {
    die_by(number);
  } else if (number == SIGTERM) {
    int first = begin_stop(number);
    if (first && info != NULL && interrupted_a_wait(interrupted)) {
      hold(HOLD_MS);
    } else if (raised) {
      hold(WR_LOAD(hold_ms));
    }
  } else if (raised) { /* INT and HUP wait for the stop no longer than the hold */
    begin_stop(number);
    hold(HOLD_MS);
    die_by(number);
  } else if (!stop_began_recently()) {
    die_by(number);
  }
}

static void on_stop_signal(int number, siginfo_t *info, void *interrupted) {
  int saved = errno;
  struct sigaction current;
  /* A handler that was installed without passing through this file may call the handler that it
   * replaced, with one argument. So info and interrupted are valid only if the kernel made this call. */
  if (libc.sigaction(number, NULL, &current) == 0 && wr_is_default_action(&current)) {
    int from_kernel = current.sa_sigaction == on_stop_signal && (current.sa_flags & SA_SIGINFO) && interrupted != NULL;
    stop_by(number, from_kernel ? info : NULL, from_kernel ? interrupted : NULL);
  }
  errno = saved;
}

static const struct sigaction stop_action = {.sa_sigaction = on_stop_signal, .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART | SA_NODEFER};

/* catch_if_default replaces a default action with on_stop_signal, and reports whether the signal now goes there. */
static int catch_if_default(int number) {
  struct sigaction found;
  if (!is_ours_to_catch(number) || libc.sigaction(number, NULL, &found) != 0 || !wr_is_default_action(&found)) return 0;
  if (found.sa_handler != SIG_DFL) return 1;
  libc.sigaction(number, &stop_action, &found);
  if (wr_is_default_action(&found)) return 1;
  libc.sigaction(number, &found, NULL); /* another thread has just set it */
  return 0;
}

/* In a forked child the host's calls still come to this copy, and the successor does the work. */
static const wr_signal_calls *successor_calls(void) {
  return wr_forked && wr_loaded_successor() != NULL ? wr_loaded_successor()->signal_calls : NULL;
}

static int host_sigaction(int number, const struct sigaction *action, struct sigaction *before) {
  if (successor_calls() != NULL) return successor_calls()->sigaction(number, action, before);
  int rc = libc.sigaction(number, action != NULL && action->sa_handler == SIG_DFL && is_always_caught(number) ? &stop_action : action, before);
  if (rc == 0 && before != NULL && before->sa_sigaction == on_stop_signal) *before = (struct sigaction){.sa_handler = SIG_DFL};
  return rc;
}

static wr_handler host_signal(int number, wr_handler handler) {
  if (successor_calls() != NULL) return successor_calls()->signal(number, handler);
  struct sigaction before = {.sa_handler = SIG_ERR};
  if (handler == SIG_DFL && is_always_caught(number)) {
    libc.sigaction(number, &stop_action, &before);
  } else {
    before.sa_handler = libc.signal(number, handler);
  }
  return wr_is_default_action(&before) ? SIG_DFL : before.sa_handler;
}

/* prepare_for_own_signal runs before this thread sends a signal to its own process, perhaps after
 * SA_RESETHAND has restored the default. It reports whether the signal will stop the process at
 * once. A blocked signal will not: it may be meant for sigwait. */
static int prepare_for_own_signal(int number) {
  sigset_t mask;
  int is_caught = catch_if_default(number);
  if (!is_caught || pthread_sigmask(SIG_BLOCK, NULL, &mask) != 0) return 0;
  int any_blocked = 0;
  for (int other = 1; other < NSIG; other++) any_blocked |= sigismember(&mask, other) == 1;
  WR_STORE(hold_ms, any_blocked ? HOLD_IN_HANDLER_MS : HOLD_MS);
  return !sigismember(&mask, number);
}

static int host_raise(int number) {
  if (successor_calls() != NULL) return successor_calls()->raise(number);
  prepare_for_own_signal(number);
  return libc.raise(number);
}

static int host_kill(pid_t target, int number) {
  if (successor_calls() != NULL) return successor_calls()->kill(target, number);
  if (target == 0 || target == -getpgrp()) prepare_for_own_signal(number);
  int stops_now = target == getpid() ? prepare_for_own_signal(number) : 0;
  /* raise delivers to this thread, which is the one that has to be held. */
  return stops_now ? libc.raise(number) : libc.kill(target, number);
}

const wr_signal_calls wr_host_signal_calls = {host_sigaction, host_signal, host_raise, host_kill};

static wr_redirection redirections[5];

static void *prepare_redirection(wr_redirection *r, const char *name, void *replacement) {
  void *original = wr_libc_function(name);
  *r = (wr_redirection){name, original, replacement, .wrapped = dlsym(RTLD_DEFAULT, name) != original};
  return original;
}

/* wr_find_signal_calls runs once, as the library loads. */
void wr_find_signal_calls(void) {
  libc.sigaction = prepare_redirection(&redirections[0], "sigaction", host_sigaction);
  libc.signal = prepare_redirection(&redirections[1], "signal", host_signal);
  libc.raise = prepare_redirection(&redirections[2], "raise", host_raise);
  libc.kill = prepare_redirection(&redirections[3], "kill", host_kill);
}

/* wr_set_stop_pipe has the signal that begins a stop write a byte to fd. */
void wr_set_stop_pipe(int fd) {
  stop_pipe = fd;
  if (libc.sigaction != NULL && libc.signal != NULL && libc.raise != NULL && libc.kill != NULL) WR_STORE(owner, getpid());
}

/* wr_catch_stop_signals runs at each open, to cover the libraries that the host has loaded since
 * the previous open. It returns 0, or the errno of a call that could not be redirected. */
int wr_catch_stop_signals(void) {
  if (WR_LOAD(owner) == 0) return 0;
  int error = wr_redirect_imports(redirections);
  catch_if_default(SIGTERM);
  return error;
}

/* wr_release_stop_signals gives a forked child the defaults back. */
void wr_release_stop_signals(void) {
  struct sigaction current;
  for (size_t i = 0; WR_LOAD(owner) != 0 && i < sizeof stop_signals / sizeof *stop_signals; i++) {
    if (libc.sigaction(stop_signals[i], NULL, &current) == 0 && current.sa_sigaction == on_stop_signal) libc.signal(stop_signals[i], SIG_DFL);
  }
}
