/* Calls from Go into the host's SQLite. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "shim.h"

wr_database *wr_new_database(uintptr_t lease, uintptr_t board) {
  wr_database *d = calloc(1, sizeof *d);
  if (d == NULL) return NULL;
  d->lease = (wr_lease *)lease;
  d->board = (wr_board *)board;
  pthread_mutex_init(&d->turns.mutex, NULL);
  return d;
}

void wr_stop(wr_database *d) { WR_STORE(d->stopped, 1); }

/* The connection recovers and checkpoints the WAL, and its lock keeps the WAL in
 * place. The file beside it lets Go take wal-index locks behind no pager's back. */
int wr_private_open(wr_database *d, const char *path, wr_private *p) {
  wr_connecting = d;
  int rc = SQ(open_v2, int, const char *, sq_connection **, int, const char *)(
      path, &p->db, SQ_OPEN_READWRITE | SQ_OPEN_CREATE | SQ_OPEN_FULLMUTEX | SQ_OPEN_PRIVATECACHE, "walrust");
  wr_connecting = NULL;
  if (rc != SQ_OK) return rc;
  p->file = calloc(1, (size_t)wr_default_vfs->szOsFile);
  if (p->file == NULL) return SQ_NOMEM;
  const char *name = SQ(db_filename, const char *, sq_connection *, const char *)(p->db, "main");
  int granted = 0;
  rc = wr_default_vfs->xOpen(wr_default_vfs, name, p->file, SQ_OPEN_READWRITE | SQ_OPEN_MAIN_DB, &granted);
  return rc == SQ_OK && !(granted & SQ_OPEN_READWRITE) ? SQ_READONLY : rc;
}

int wr_private_close(wr_private *p) {
  if (p->file != NULL && p->file->pMethods != NULL) {
    p->file->pMethods->xShmUnmap(p->file, 0);
    p->file->pMethods->xClose(p->file);
  }
  free(p->file);
  return SQ(close, int, sq_connection *)(p->db);
}

typedef struct {
  char *text;
  int size;
} row_buffer;

static int keep_row(void *target, int count, char **values, char **names) {
  (void)names;
  row_buffer *row = target;
  for (int i = 0, used = 0; i < count && used < row->size; i++) {
    used += snprintf(row->text + used, (size_t)(row->size - used), "%s%s", i > 0 ? "|" : "", values[i] ? values[i] : "");
  }
  return 0;
}

/* wr_private_query leaves the last row in text, or the error message. */
int wr_private_query(wr_private *p, const char *sql, char *text, int size) {
  row_buffer row = {text, size};
  text[0] = 0;
  int rc = SQ(exec, int, sq_connection *, const char *, int (*)(void *, int, char **, char **), void *, char **)(
      p->db, sql, keep_row, &row, NULL);
  if (rc != SQ_OK) snprintf(text, (size_t)size, "%s", SQ(errmsg, const char *, sq_connection *)(p->db));
  return rc;
}

int wr_file_read(sq_file *file, void *buffer, int size, sq_int64 offset) {
  return file->pMethods->xRead(file, buffer, size, offset);
}

int wr_file_size(sq_file *file, sq_int64 *size) { return file->pMethods->xFileSize(file, size); }

int wr_file_map(sq_file *file, int segment, int size, int extend, void **memory) {
  return file->pMethods->xShmMap(file, segment, size, extend, (void volatile **)memory);
}

int wr_file_lock(sq_file *file, int slot, int flags) { return file->pMethods->xShmLock(file, slot, 1, flags); }

const char *wr_uri_key(const char *name, int n) { return SQ(uri_key, const char *, const char *, int)(name, n); }

/* wr_uri_value returns the value that follows a key from wr_uri_key. Looking it
 * up by name would hide a parameter that is given twice. */
const char *wr_uri_value(const char *key) { return key + strlen(key) + 1; }

char *wr_sqlite_string(const char *text) { return SQ(mprintf, char *, const char *, ...)("%s", text); }

void wr_log(const char *text) { SQ(log, void, int, const char *, ...)(SQ_WARNING, "%s", text); }
