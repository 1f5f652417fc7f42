/* The first transaction of an empty file. The file is left alone until then, so that page_size
 * and auto_vacuum can still be set. That one transaction uses a rollback journal, and leaves
 * the file in WAL mode. The journal's I/O methods are here too.
 * https://sqlite.org/atomiccommit.html and https://sqlite.org/c3ref/io_methods.html */
#include "first_transaction.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "file.h"
#include "forward.h"
#include "gate.h"
#include "layers.h"
#include "read.h"
#include "refusals.h"
#include "sqlite_abi.h"

/* See https://sqlite.org/fileformat2.html#the_database_header. */
enum { WRITE_VERSION_AT = 18, READ_VERSION_AT = 19, CHANGE_COUNTER_AT = 24, VERSION_VALID_FOR_AT = 92, WAL_VERSION = 2 };

/* admit_first is wr_admit without the shared lock during a wait, in which the node may have to restore the file
 * before it can lead. A connection that found the file empty reads no more of it, so it is safe without the lock. */
static int admit_first(wr_file *f) {
  sq_int64 size = 0;
  if (wr_gate(f->binding.database) == 0 && WR_FORWARD(f, xFileSize, &size) == SQ_OK && size == 0) WR_FORWARD(f, xUnlock, SQ_LOCK_NONE);
  int rc = wr_admit(f);
  int locked = WR_FORWARD(f, xLock, SQ_LOCK_SHARED); /* also if an earlier try failed to get it back */
  return rc == SQ_OK ? locked : rc;
}

/* wr_begin_first makes the first pass of the gate, and takes the reserved lock. */
int wr_begin_first(wr_file *f) {
  int rc = admit_first(f);
  sq_int64 size = 0;
  if (rc == SQ_OK) rc = WR_FORWARD(f, xFileSize, &size);
  if (rc != SQ_OK) return rc;
  if (size > 0) return SQ_BUSY; /* the file is in WAL mode by now, which the connection finds when its open reads end */
  rc = WR_FORWARD(f, xLock, SQ_LOCK_RESERVED);
  f->creating = rc == SQ_OK;
  return rc;
}

/* wr_write_first_page makes the second pass of the gate, and sets WAL mode in the page on its way to the disk.
 * It raises the change counter, so that the connection reads the page again. After a refusal
 * SQLite empties the file. */
int wr_write_first_page(wr_file *f, const uint8_t *page, int size) {
  int rc = wr_check_first_page(f, page, size);
  if (rc == SQ_OK) rc = wr_begin_commit(f);
  if (rc != SQ_OK) return rc;
  uint8_t *marked = malloc((size_t)size);
  if (marked == NULL) return SQ_NOMEM;
  memcpy(marked, page, (size_t)size);
  marked[WRITE_VERSION_AT] = marked[READ_VERSION_AT] = WAL_VERSION;
  marked[CHANGE_COUNTER_AT + 3]++;
  memcpy(marked + VERSION_VALID_FOR_AT, marked + CHANGE_COUNTER_AT, 4);
  rc = f->has_lower_shim ? wr_write_verified(f, marked, size) : WR_FORWARD(f, xWrite, marked, size, 0);
  free(marked);
  return rc;
}

void wr_end_first(wr_file *f) {
  f->creating = 0;
  wr_end_commit(f);
}

/* wr_finish_first runs after the commit. It drops the exclusive lock before SQLite would, because
 * the node must read the file in order to make the commit durable. */
int wr_finish_first(wr_file *f) {
  wr_end_first(f);
  int rc = WR_FORWARD(f, xUnlock, SQ_LOCK_SHARED);
  f->lock_dropped = 1;
  if (rc != SQ_OK) return rc;
  if (f->binding.durability != WR_FSYNC) return wr_await_commit(f);
  f->serial = 0;
  rc = WR_FORWARD(f, xSync, SQ_SYNC_NORMAL);
  return rc == SQ_OK ? SQ_OK : SQ_IOERR_FSYNC;
}

static int journal_write(sq_file *file, const void *buffer, int size, sq_int64 offset) {
  int rc = wr_check_usable(((wr_file *)file)->main);
  return rc == SQ_OK ? WR_FORWARD(file, xWrite, buffer, size, offset) : rc;
}

const sq_io_methods wr_journal_methods = {
    .iVersion = 1,
    .xClose = wr_forward_close,
    .xRead = wr_read,
    .xWrite = journal_write,
    .xTruncate = wr_forward_truncate,
    .xSync = wr_forward_sync,
    .xFileSize = wr_forward_size,
    WR_FORWARDED_METHODS,
};
