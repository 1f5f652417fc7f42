/* Commits a row, and raises SIGINT. A child repeats it as soon as the stop has begun, as
 * npm passes on a Ctrl-C. Arguments: the library, and the database's URI. */
#include <pthread.h>
#include <signal.h>
#include <sqlite3.h>
#include <unistd.h>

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
  sqlite3_open(":memory:", &db);
  sqlite3_enable_load_extension(db, 1);
  if (sqlite3_load_extension(db, argv[1], NULL, NULL)) return 3;
  if (sqlite3_open_v2(argv[2], &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI, NULL)) return 4;
  if (sqlite3_exec(db, "CREATE TABLE t(x); PRAGMA walrust_sync; INSERT INTO t VALUES(1)", NULL, NULL, NULL)) return 5;
  if (pthread_create(&watcher, NULL, watch, NULL) != 0) return 6;
  raise(SIGINT);
  return 7;
}
