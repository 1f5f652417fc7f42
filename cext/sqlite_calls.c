/* The calls that Go makes on SQLite's connections and files, since Go cannot call through a function pointer. */
#include "sqlite_calls.h"

#include <stdio.h>

#include "fork.h"
#include "host.h"
#include "sqlite_abi.h"

int wr_open_connection(const char *path, sq_connection **db) {
  return SQ(open_v2, int, const char *, sq_connection **, int, const char *)(
      path, db, SQ_OPEN_READWRITE | SQ_OPEN_CREATE | SQ_OPEN_FULLMUTEX | SQ_OPEN_PRIVATECACHE, "walrust");
}

void wr_remove_authorizer(sq_connection *db) {
  if (wr_api[SQ_API_set_authorizer] != NULL) SQ(set_authorizer, int, sq_connection *, sq_function, void *)(db, NULL, NULL);
}

int wr_close_connection(sq_connection *db) { return SQ(close, int, sq_connection *)(db); }

typedef struct {
  char *text;
  int size;
} row_buffer;

static int store_row(void *target, int count, char **values, char **names) {
  (void)names;
  row_buffer *row = target;
  for (int i = 0, used = 0; i < count && used < row->size; i++) {
    used += snprintf(row->text + used, (size_t)(row->size - used), "%s%s", i > 0 ? "|" : "", values[i] ? values[i] : "");
  }
  return 0;
}

/* wr_query leaves the last row in text, or the error message. */
int wr_query(sq_connection *db, const char *sql, char *text, int size) {
  row_buffer row = {text, size};
  text[0] = 0;
  wr_enter_sqlite();
  int rc = SQ(exec, int, sq_connection *, const char *, int (*)(void *, int, char **, char **), void *, char **)(
      db, sql, store_row, &row, NULL);
  if (rc != SQ_OK) snprintf(text, (size_t)size, "%s", SQ(errmsg, const char *, sq_connection *)(db));
  SQ(db_release_memory, int, sq_connection *)(db);
  wr_leave_sqlite();
  return rc;
}

int wr_file_read(sq_file *file, void *buffer, int size, sq_int64 offset) {
  return file->pMethods->xRead(file, buffer, size, offset);
}

int wr_file_size(sq_file *file, sq_int64 *size) { return file->pMethods->xFileSize(file, size); }

int wr_file_map(sq_file *file, int segment, int size, int extend, void **memory) {
  wr_enter_sqlite();
  int rc = file->pMethods->xShmMap(file, segment, size, extend, (void volatile **)memory);
  wr_leave_sqlite();
  return rc;
}

int wr_file_lock(sq_file *file, int slot, int flags) {
  wr_enter_sqlite();
  int rc = file->pMethods->xShmLock(file, slot, 1, flags);
  wr_leave_sqlite();
  return rc;
}
