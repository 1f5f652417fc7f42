/* Commits a row, and then ends by SIGTERM through a handler that raises it again.
 * Arguments: the library, the database's URI, how the handler raises the signal, and
 * what the signal interrupts. */
#include <signal.h>
#include <sqlite3.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "host.h"

static const char *how;

static int is(const char *text, const char *word) { return strcmp(text, word) == 0; }

static void handle(int number) {
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, number);
  if (!is(how, "resethand")) signal(number, SIG_DFL);
  if (is(how, "unblock")) sigprocmask(SIG_UNBLOCK, &set, NULL);
  if (is(how, "kill") || is(how, "unblock")) {
    kill(getpid(), number);
  } else {
    raise(number);
  }
}

int main(int argc, char **argv) {
  if (argc != 5) return 2;
  how = argv[3];
  struct sigaction action = {.sa_handler = handle, .sa_flags = is(how, "resethand") ? SA_RESETHAND : 0};
  sigaction(SIGTERM, &action, NULL);

  commit_unshipped_row(argv[1], argv[2]);

  /* A host that looks must find the default that it left. */
  if (sigaction(SIGINT, NULL, &action) != 0 || action.sa_handler != SIG_DFL || signal(SIGHUP, SIG_DFL) != SIG_DFL) return 6;

  /* SQLite's allocator takes this mutex, so the stop cannot end while it is held. */
  sqlite3_mutex *mutex = is(argv[4], "sqlite") ? sqlite3_mutex_alloc(SQLITE_MUTEX_STATIC_MEM) : NULL;
  sqlite3_mutex_enter(mutex);
  raise(SIGTERM);
  sqlite3_mutex_leave(mutex);
  for (;;) pause();
}
