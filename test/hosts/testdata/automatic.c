/* Prints the count of a database's tables, in a host that sets up every connection from an
 * automatic extension. Arguments: the library, the database's URI, and the extension's SQL,
 * or "authorizer" for one that denies ATTACH, or "open" for one that opens the database too. */
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>

#include "host.h"

static const char *uri, *setting;

static int deny_attach(void *unused, int action, const char *a, const char *b, const char *c, const char *d) {
  (void)unused, (void)a, (void)b, (void)c, (void)d;
  return action == SQLITE_ATTACH ? SQLITE_DENY : SQLITE_OK;
}

static int set_up(sqlite3 *db, char **error, const void *api) {
  static int opened;
  (void)error, (void)api;
  if (strcmp(setting, "authorizer") == 0) return sqlite3_set_authorizer(db, deny_attach, NULL);
  if (strcmp(setting, "open") != 0) return sqlite3_exec(db, setting, NULL, NULL, NULL);
  if (opened++ == 0) {
    sqlite3 *other;
    sqlite3_open_v2(uri, &other, OPEN_FLAGS, NULL);
    sqlite3_close(other);
  }
  return SQLITE_OK;
}

static int print(void *unused, int count, char **values, char **names) {
  (void)unused, (void)count, (void)names;
  return printf("%s", values[0]) < 0;
}

int main(int argc, char **argv) {
  if (argc != 4) return 2;
  uri = argv[2];
  setting = argv[3];
  load_library(argv[1]);
  sqlite3_auto_extension((void (*)(void))set_up);
  return sqlite3_exec(open_database(uri), "SELECT count(*) FROM sqlite_master", print, NULL, NULL);
}
