/* Commits a row and sleeps, until a child sends it a signal. It must never wake.
 * Arguments: the library, the database's URI, the signal's number, and "chain" for a
 * handler that passes the signal on. Strict C binds signal() to a different function of libc, which walrust does not redirect. */
#define _POSIX_C_SOURCE 200809L
#include <signal.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "host.h"

static void (*previous)(int);

static void chain(int number) {
  if (previous == SIG_DFL) {
    signal(number, SIG_DFL);
    raise(number);
  } else {
    /* A caller with one argument leaves garbage where the other two would be. */
    ((void (*)(int, void *, void *))(void (*)(void))previous)(number, (void *)8, (void *)8);
  }
}

static int is_asleep(pid_t process) {
  char path[64], state = 0;
  snprintf(path, sizeof path, "/proc/%d/stat", (int)process);
  FILE *stat = fopen(path, "r");
  if (stat == NULL || fscanf(stat, "%*d %*s %c", &state) != 1) _exit(1);
  fclose(stat);
  return state == 'S';
}

int main(int argc, char **argv) {
  int ready[2], number = argc == 5 ? atoi(argv[3]) : 0;
  char byte;
  if (number == 0 || pipe(ready) != 0) return 2;
  pid_t sleeper = getpid();
  if (fork() == 0) {
    close(ready[1]);
    if (read(ready[0], &byte, 1) != 1) _exit(1);
    while (!is_asleep(sleeper)) continue;
    _exit(kill(sleeper, number));
  }

  signal(number, SIG_DFL); /* the test may have inherited SIG_IGN */
  commit_unshipped_row(argv[1], argv[2]);
  int chains = strcmp(argv[4], "chain") == 0;
  if (chains) previous = signal(number, chain);
  if (write(ready[1], "", 1) != 1) return 6;
  do pause(); while (chains);
  _exit(7);
}
