/* Commits a row, and raises SIGINT. A child repeats it as soon as the stop has begun, as
 * npm passes on a Ctrl-C. Arguments: the library, and the database's URI. */
#include <pthread.h>
#include <signal.h>
#include <sqlite3.h>
#include <unistd.h>

#include "host.h"

static sqlite3 *db;
static int begun[2];

/* A stop refuses writes. */
static void *watch(void *unused) {
  while (sqlite3_exec(db, "BEGIN IMMEDIATE; ROLLBACK", NULL, NULL, NULL) != SQLITE_READONLY) usleep(100);
  close(begun[1]);
  return unused;
}

int main(int argc, char **argv) {
  char byte;
  pthread_t watcher;
  pid_t host = getpid();
  if (argc != 3 || pipe(begun) != 0) return 2;
  if (fork() == 0) {
    close(begun[1]);
    _exit(read(begun[0], &byte, 1) != 0 || getppid() != host || kill(host, SIGINT) != 0);
  }

  signal(SIGINT, SIG_DFL); /* the test may have inherited SIG_IGN */
  db = commit_unshipped_row(argv[1], argv[2]);
  if (pthread_create(&watcher, NULL, watch, NULL) != 0) return 6;
  raise(SIGINT);
  return 7;
}
