/* The node's private connection to a database, and a second handle on the same file.
 * Go opens and closes them. A forked child closes those that it has inherited. */
#include "private.h"

#include <stdlib.h>

#include "database.h"
#include "fork.h"
#include "host.h"
#include "sqlite_abi.h"
#include "sqlite_calls.h"

__thread wr_database *wr_connecting;

/* The connection recovers and checkpoints the WAL, and its lock keeps the WAL in place.
 * The second handle lets Go take wal-index locks without changing those of any pager. */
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

/* wr_private_close is safe in a forked child too: the shim denies the lock that a closing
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
  for (const wr_database *d = wr_all_databases(); d != NULL; d = d->next) {
    if (d->private_db != NULL) return 1;
  }
  return 0;
}

void wr_close_all_private(void) {
  for (wr_database *d = wr_all_databases(); d != NULL; d = d->next) wr_private_close(d);
}
