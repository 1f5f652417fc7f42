/* Starts walrust with the system's SQLite posing as the version in argv[1], and
 * prints the outcome. */
#define SQLITE_CORE
#include <dlfcn.h>
#include <sqlite3ext.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static sqlite3_api_routines posing;
static int version;

static int posed_version(void) { return version; }

static int copy_table(sqlite3 *db, char **error, const sqlite3_api_routines *api) {
  (void)db, (void)error;
  /* An old SQLite's table ends early, so a call beyond it has to crash here too. */
  size_t known = version < 3032000 ? offsetof(sqlite3_api_routines, uri_key) : offsetof(sqlite3_api_routines, txn_state);
  memcpy(&posing, api, known);
  posing.libversion_number = posed_version;
  return SQLITE_OK;
}

int main(int argc, char **argv) {
  sqlite3 *db;
  char *error = NULL;
  void *library = dlopen("libwalrust.so", RTLD_NOW);
  if (argc != 2 || library == NULL) return 2;
  version = atoi(argv[1]);
  sqlite3_auto_extension((void (*)(void))copy_table);
  sqlite3_open(":memory:", &db);
  sqlite3_reset_auto_extension();

  sqlite3_loadext_entry init = (sqlite3_loadext_entry)dlsym(library, "sqlite3_walrust_init");
  int rc = init(db, &error, &posing);
  printf("%s; %s\n", (rc & 0xff) == SQLITE_OK ? "loaded" : error, sqlite3_vfs_find("walrust") ? "a VFS" : "no VFS");
  return sqlite3_exec(db, "CREATE TABLE still_works(x)", NULL, NULL, NULL);
}
