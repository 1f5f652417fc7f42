/* The calls that cgo cannot make directly. */
#include <stddef.h>

#include "_cgo_export.h"

enum { UTF8 = 1, ACTION_READ = 20, ACTION_SELECT = 21, CONFIG_DEFENSIVE = 1010 };

#define TRANSIENT ((void (*)(void *))-1)

static int authorize(void *handle, int action, const char *first, const char *second, const char *schema, const char *trigger) {
  (void)trigger;
  /* These come once for each column, and a call into Go is slow. */
  if (action == ACTION_SELECT || (action == ACTION_READ && (first == NULL || first[0] != '_'))) return 0;
  return walrustAuthorize((uintptr_t)handle, action, (char *)first, (char *)second, (char *)schema);
}

int wrs_set_authorizer(sqlite3 *db, uintptr_t handle) { return sqlite3_set_authorizer(db, authorize, (void *)handle); }

int wrs_defend(sqlite3 *db) { return sqlite3_db_config(db, CONFIG_DEFENSIVE, 1, (int *)NULL); }

int wrs_prepare(sqlite3 *db, const char *sql, int bytes, sqlite3_stmt **stmt, int *used) {
  const char *tail = sql;
  int rc = sqlite3_prepare_v2(db, sql, bytes, stmt, &tail);
  *used = (int)(tail - sql);
  return rc;
}

/* A null pointer would bind NULL instead of an empty value. */
int wrs_bind_text(sqlite3_stmt *stmt, int n, const char *text, unsigned long long bytes) {
  return sqlite3_bind_text64(stmt, n, bytes > 0 ? text : "", bytes, TRANSIENT, UTF8);
}

int wrs_bind_blob(sqlite3_stmt *stmt, int n, const void *blob, unsigned long long bytes) {
  return sqlite3_bind_blob64(stmt, n, bytes > 0 ? blob : "", bytes, TRANSIENT);
}
