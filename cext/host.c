/* The host's SQLite: its table of functions, its default VFS, and the small calls that many files make. */
#include "host.h"

#include <string.h>
#include <strings.h>

#include "sqlite_abi.h"

const sq_function *wr_api;
sq_vfs *wr_default_vfs;

const char *wr_sqlite_version(void) { return SQ(libversion, const char *, void)(); }

const char *wr_uri_key(const char *name, int n) { return SQ(uri_key, const char *, const char *, int)(name, n); }

/* wr_uri_value returns the value that follows a key from wr_uri_key. Looking the value
 * up by name would hide a parameter that is given twice. */
const char *wr_uri_value(const char *key) { return key + strlen(key) + 1; }

/* wr_uri_asks_for_replication reports whether a file's URI has the parameter vfs or replica. */
int wr_uri_asks_for_replication(const char *name) {
  for (int n = 0;; n++) {
    const char *key = wr_uri_key(name, n);
    if (key == NULL) return 0;
    if (strcasecmp(key, "vfs") == 0 || strcasecmp(key, "replica") == 0) return 1;
  }
}

/* wr_sqlite_string copies text into memory that SQLite can free. */
char *wr_sqlite_string(const char *text) { return SQ(mprintf, char *, const char *, ...)("%s", text); }

void wr_log(const char *text) { SQ(log, void, int, const char *, ...)(SQ_WARNING, "%s", text); }
