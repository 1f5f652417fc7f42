/* The steps that the C hosts share. Each ends the program with a status of its own if it fails. */
#include <sqlite3.h>
#include <stdlib.h>

enum { OPEN_FLAGS = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI };

static inline void load_library(const char *path) {
  sqlite3 *loader;
  sqlite3_open(":memory:", &loader);
  sqlite3_enable_load_extension(loader, 1);
  if (sqlite3_load_extension(loader, path, NULL, NULL)) exit(3);
}

static inline sqlite3 *open_database(const char *uri) {
  sqlite3 *db;
  if (sqlite3_open_v2(uri, &db, OPEN_FLAGS, NULL)) exit(4);
  return db;
}

static inline void run(sqlite3 *db, const char *sql) {
  if (sqlite3_exec(db, sql, NULL, NULL, NULL)) exit(5);
}

/* commit_unshipped_row leaves the database as requireGracefulStop expects it. */
static inline sqlite3 *commit_unshipped_row(const char *library, const char *uri) {
  load_library(library);
  sqlite3 *db = open_database(uri);
  run(db, "CREATE TABLE t(x); PRAGMA walrust_sync; INSERT INTO t VALUES(1)");
  return db;
}
