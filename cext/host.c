/* Calls from Go into the host's SQLite. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "shim.h"

static wr_database *databases;

wr_database *wr_new_database(const char *path, uintptr_t node_control, uintptr_t control) {
  wr_database *d = calloc(1, sizeof *d + strlen(path) + 1);
  if (d == NULL) return NULL;
  d->path = strcpy((char *)(d + 1), path);
  d->node_control = (wr_node_control *)node_control;
  d->control = (wr_database_control *)control;
  pthread_mutex_init(&d->write_queue.mutex, NULL);
  while (!__atomic_compare_exchange_n(&databases, &d->next, d, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)) {
  }
  return d;
}

int wr_has_connections(const char *path) {
  for (const wr_database *d = WR_LOAD(databases); d != NULL; d = d->next) {
    if (WR_LOAD(d->connections) > 0 && strcmp(d->path, path) == 0) return 1;
  }
  return 0;
}

void wr_stop(wr_database *d) { WR_STORE(d->stopped, 1); }

int wr_open_connection(const char *path, sq_connection **db) {
  return SQ(open_v2, int, const char *, sq_connection **, int, const char *)(
      path, db, SQ_OPEN_READWRITE | SQ_OPEN_CREATE | SQ_OPEN_FULLMUTEX | SQ_OPEN_PRIVATECACHE, "walrust");
}

void wr_remove_authorizer(sq_connection *db) {
  if (wr_api[SQ_API_set_authorizer] != NULL) SQ(set_authorizer, int, sq_connection *, sq_function, void *)(db, NULL, NULL);
}

int wr_close_connection(sq_connection *db) { return SQ(close, int, sq_connection *)(db); }

/* wr_knows_connection reports whether the shim can go from a connection's main file to the connection. */
int wr_knows_connection(sq_connection *db) {
  const char *name = SQ(db_filename, const char *, sq_connection *, const char *)(db, "main");
  const wr_file *f = wr_main_file_of(SQ(filename_wal, const char *, const char *)(name));
  return f != NULL && f->name == name && f->connection != NULL && *f->connection == db;
}

const char *wr_sqlite_version(void) { return SQ(libversion, const char *, void)(); }

/* The connection recovers and checkpoints the WAL, and its lock keeps the WAL in
 * place. The file beside it lets Go take wal-index locks behind no pager's back. */
static int open_private(wr_database *d) {
  wr_connecting = d;
  int rc = wr_open_connection(d->path, &d->private_db);
  wr_connecting = NULL;
  if (rc != SQ_OK) return rc;
  /* An idle database should cost little memory, and this connection does little. */
  SQ(db_config, int, sq_connection *, int, ...)(d->private_db, SQ_DBCONFIG_LOOKASIDE, NULL, 0, 0);
  d->private_file = calloc(1, (size_t)wr_default_vfs->szOsFile);
  if (d->private_file == NULL) return SQ_NOMEM;
  const char *name = SQ(db_filename, const char *, sq_connection *, const char *)(d->private_db, "main");
  int granted = 0;
  rc = wr_default_vfs->xOpen(wr_default_vfs, name, d->private_file, SQ_OPEN_READWRITE | SQ_OPEN_MAIN_DB, &granted);
  return rc == SQ_OK && !(granted & SQ_OPEN_READWRITE) ? SQ_READONLY : rc;
}

int wr_private_open(wr_database *d) {
  wr_enter_sqlite();
  int rc = open_private(d);
  wr_leave_sqlite();
  return rc;
}

/* This is safe in a forked child too: the shim denies the lock that a closing
 * connection needs to checkpoint, and a child's unlocks do not reach its parent. */
int wr_private_close(wr_database *d) {
  wr_enter_sqlite();
  sq_file *file = d->private_file;
  if (file != NULL && file->pMethods != NULL) {
    file->pMethods->xShmUnmap(file, 0);
    file->pMethods->xClose(file);
  }
  free(file);
  int rc = wr_close_connection(d->private_db);
  d->private_file = NULL;
  d->private_db = NULL;
  wr_leave_sqlite();
  return rc;
}

int wr_any_private(void) {
  for (const wr_database *d = WR_LOAD(databases); d != NULL; d = d->next) {
    if (d->private_db != NULL) return 1;
  }
  return 0;
}

void wr_close_all_private(void) {
  for (wr_database *d = WR_LOAD(databases); d != NULL; d = d->next) wr_private_close(d);
}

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

const char *wr_uri_key(const char *name, int n) { return SQ(uri_key, const char *, const char *, int)(name, n); }

/* wr_uri_value returns the value that follows a key from wr_uri_key. Looking it
 * up by name would hide a parameter that is given twice. */
const char *wr_uri_value(const char *key) { return key + strlen(key) + 1; }

char *wr_sqlite_string(const char *text) { return SQ(mprintf, char *, const char *, ...)("%s", text); }

void wr_log(const char *text) { SQ(log, void, int, const char *, ...)(SQ_WARNING, "%s", text); }
