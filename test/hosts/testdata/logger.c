/* Sleeps with the lock that its log callback is waiting for, until a SIGTERM comes.
 * Arguments: the library, and the URI of a database whose first upload of a row will fail. */
#include <pthread.h>
#include <sqlite3.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#include "host.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_int waiting;

static void log_message(void *unused, int code, const char *message) {
  (void)unused, (void)code, (void)message;
  waiting = 1;
  pthread_mutex_lock(&lock);
  pthread_mutex_unlock(&lock);
}

int main(int argc, char **argv) {
  if (argc != 3) return 2;
  sqlite3_config(SQLITE_CONFIG_LOG, log_message, NULL);
  load_library(argv[1]);
  sqlite3 *db = open_database(argv[2]);
  run(db, "CREATE TABLE t(x); PRAGMA walrust_sync");
  fclose(fopen("created", "w"));
  while (access("insert", F_OK) != 0) usleep(1000);

  pthread_mutex_lock(&lock);
  waiting = 0;
  run(db, "INSERT INTO t VALUES(1)");
  while (!waiting) usleep(1000);
  fclose(fopen("logging", "w"));
  sleep(60);
  pthread_mutex_unlock(&lock);
  for (;;) pause();
}
