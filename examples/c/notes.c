#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void die(const char *reason) {
  fprintf(stderr, "notes: %s\n", reason);
  exit(1);
}

static int report(void *outcome, int columns, char **values, char **names) {
  (void)columns, (void)names;
  printf("%s, %s in all\n", (char *)outcome, values[0]);
  return fflush(stdout);
}

int main(int argc, char **argv) {
  sqlite3 *db;
  char *error, line[1024];
  if (argc != 2) die("give the replica URL");

  sqlite3_open(":memory:", &db);
  sqlite3_db_config(db, SQLITE_DBCONFIG_ENABLE_LOAD_EXTENSION, 1, NULL);
  if (sqlite3_load_extension(db, "libwalrust", NULL, &error)) die(error);
  sqlite3_close(db);

  char *uri = sqlite3_mprintf("file:app.db?vfs=walrust&durability=bucket&replica=%s", argv[1]);
  int rc = sqlite3_open_v2(uri, &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI, NULL);
  sqlite3_free(uri);
  if (rc != SQLITE_OK) die(sqlite3_errmsg(db));
  sqlite3_busy_timeout(db, 5000);
  if (sqlite3_exec(db, "CREATE TABLE IF NOT EXISTS notes(body TEXT)", NULL, NULL, &error)) die(error);

  while (fgets(line, sizeof line, stdin)) {
    line[strcspn(line, "\n")] = 0;
    char *insert = sqlite3_mprintf("INSERT INTO notes VALUES (%Q)", line);
    rc = sqlite3_exec(db, insert, NULL, NULL, NULL);
    sqlite3_free(insert);
    if (rc != SQLITE_OK && rc != SQLITE_READONLY) die(sqlite3_errmsg(db));
    char *outcome = rc == SQLITE_OK ? "saved" : "not the leader";
    if (sqlite3_exec(db, "SELECT count(*) FROM notes", report, outcome, &error)) die(error);
  }
  return sqlite3_close(db);
}
