/* Commits a row and unloads SQLite before it exits, as php-fpm does.
 * Arguments: the library, and the database's URI. */
#include <dlfcn.h>
#include <sqlite3.h>
#include <stddef.h>

#define SQLITE(name) ((__typeof__(sqlite3_##name) *)dlsym(sqlite, "sqlite3_" #name))

int main(int argc, char **argv) {
  sqlite3 *db;
  void *sqlite = dlopen("libsqlite3.so.0", RTLD_NOW);
  if (argc != 3 || sqlite == NULL) return 2;
  SQLITE(open)(":memory:", &db);
  SQLITE(enable_load_extension)(db, 1);
  if (SQLITE(load_extension)(db, argv[1], NULL, NULL)) return 3;
  if (SQLITE(open_v2)(argv[2], &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI, NULL)) return 4;
  if (SQLITE(exec)(db, "CREATE TABLE t(x); PRAGMA walrust_sync; INSERT INTO t VALUES(1)", NULL, NULL, NULL)) return 5;
  return dlclose(sqlite);
}
