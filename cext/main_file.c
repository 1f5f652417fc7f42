/* The I/O methods of a main database file. xRead is in read.c, and xShmLock in locks.c.
 * https://sqlite.org/c3ref/io_methods.html */
#include "main_file.h"

#include <stddef.h>
#include <string.h>
#include <strings.h>

#include "atomics.h"
#include "binding.h"
#include "child_errors.h"
#include "file.h"
#include "first_transaction.h"
#include "fork.h"
#include "formats.h"
#include "forward.h"
#include "gate.h"
#include "go.h"
#include "host.h"
#include "locks.h"
#include "read.h"
#include "refusals.h"
#include "sqlite_abi.h"
#include "superjournal.h"
#include "wal.h"

static int main_fetch(sq_file *file, sq_int64 offset, int size, void **out) { return WR_FORWARD(file, xFetch, offset, size, out); }
static int main_unfetch(sq_file *file, sq_int64 offset, void *page) { return WR_FORWARD(file, xUnfetch, offset, page); }

static int main_close(sq_file *file) {
  int rc = WR_FORWARD(file, xClose);
  wr_unbind((wr_file *)file);
  return rc;
}

static int main_write(sq_file *file, const void *buffer, int size, sq_int64 offset) {
  wr_file *f = (wr_file *)file;
  int rc = wr_check_usable(f);
  if (rc != SQ_OK) return rc;
  if (f->creating && offset == 0 && size >= WR_MIN_PAGE_BYTES) return wr_write_first_page(f, buffer, size);
  return WR_FORWARD(file, xWrite, buffer, size, offset);
}

static int main_lock(sq_file *file, int level) {
  wr_file *f = (wr_file *)file;
  if (f->broken) return SQ_CANTOPEN;
  /* In WAL mode SQLite wants an exclusive lock only to delete the WAL or to stop sharing it, and the node needs the WAL. */
  if (f->binding.database != NULL && f->index != NULL && level == SQ_LOCK_EXCLUSIVE) return SQ_BUSY;
  if (wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  if (wr_is_application(f) && level == SQ_LOCK_RESERVED && !f->creating) return wr_begin_first(f);
  return WR_FORWARD(file, xLock, level);
}

static int main_unlock(sq_file *file, int level) {
  wr_file *f = (wr_file *)file;
  f->lock_dropped = 0;
  if (f->creating) wr_end_first(f);
  return WR_FORWARD(file, xUnlock, level);
}

/* application_pragma passes walrust's pragmas to Go, and the two that could end WAL mode or lock the node out.
 * arguments holds the result, the name and the value. */
static int application_pragma(wr_file *f, char **arguments) {
  const char *name = arguments[1];
  if (strncasecmp(name, "walrust_", 8) != 0 && strcasecmp(name, "journal_mode") != 0 && strcasecmp(name, "locking_mode") != 0) {
    return SQ_NOTFOUND;
  }
  if (wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  int stale = f->binding.durable_reads && f->reading && f->read_epoch != WR_LOAD(f->binding.database->control->fenced_epoch);
  return WR_GO(walrustPragma(f, arguments[1], arguments[2], stale, &arguments[0]));
}

/* The host's automatic extensions run on the node's private connection too. private_pragma keeps
 * them from taking it out of WAL mode, or giving it an exclusive lock. */
static int private_pragma(char **arguments) {
  const char *name = arguments[1], *value = arguments[2];
  int is_journal = strcasecmp(name, "journal_mode") == 0;
  if (value == NULL || strcasecmp(value, "wal") == 0 || (!is_journal && strcasecmp(name, "locking_mode") != 0)) return SQ_NOTFOUND;
  arguments[0] = wr_sqlite_string(is_journal ? "wal" : "normal");
  return SQ_OK;
}

/* file_control is xFileControl. SQ_NOTFOUND leaves an operation to the default VFS.
 * https://sqlite.org/c3ref/c_fcntl_begin_atomic_write.html */
static int file_control(sq_file *file, int operation, void *argument) {
  wr_file *f = (wr_file *)file;
  /* With blocking locks (SQLITE_ENABLE_SETLK_TIMEOUT) a writer would take the write lock before its
   * snapshot, as recovery does, and so miss the first pass of the gate. SQLite uses them only if the VFS agrees. */
  if (operation == SQ_FCNTL_LOCK_TIMEOUT && f->binding.database != NULL) return SQ_NOTFOUND;
  int rc = SQ_NOTFOUND;
  if (operation == SQ_FCNTL_PDB) {
    f->connection = argument;
    if (f->undecided) wr_bind_if_main(f, *f->connection);
  } else if (operation == SQ_FCNTL_BUSYHANDLER && argument != NULL) {
    memcpy(&f->busy_handler, argument, sizeof f->busy_handler);
  } else if (operation == SQ_FCNTL_SYNC && argument != NULL && f->creating && f->binding.durability != WR_ASYNC) {
    rc = wr_forked ? wr_refuse_inherited(f->name) : wr_refuse_first_transaction(f);
  } else if (operation == SQ_FCNTL_COMMIT_PHASETWO && wr_is_application(f)) {
    rc = f->creating ? wr_finish_first(f) : wr_await_commit(f);
  } else if (operation == SQ_FCNTL_PRAGMA && wr_is_application(f)) {
    rc = application_pragma(f, argument);
  } else if (operation == SQ_FCNTL_PRAGMA && f->binding.database != NULL) {
    rc = private_pragma(argument);
  }
  return rc == SQ_NOTFOUND ? WR_FORWARD(file, xFileControl, operation, argument) : rc;
}

static int main_map(sq_file *file, int segment, int size, int extend, void volatile **out) {
  int rc = WR_FORWARD(file, xShmMap, segment, size, extend, out);
  if (segment == 0 && *out != NULL) ((wr_file *)file)->index = *out;
  return rc;
}

/* SQLite publishes a commit by writing two copies of the wal-index header, with this call
 * between them. wal.c has written every frame by then; this is a second line of defence. */
static void main_barrier(sq_file *file) {
  wr_file *f = (wr_file *)file;
  if (f->committing) wr_flush_wal(f);
  WR_FORWARD(file, xShmBarrier);
}

static int main_unmap(sq_file *file, int delete_file) {
  ((wr_file *)file)->index = NULL;
  return WR_FORWARD(file, xShmUnmap, delete_file);
}

const sq_io_methods wr_main_methods = {
    .iVersion = 3,
    .xClose = main_close,
    .xRead = wr_read,
    .xWrite = main_write,
    .xTruncate = wr_forward_truncate,
    .xSync = wr_forward_sync,
    .xFileSize = wr_forward_size,
    .xLock = main_lock,
    .xUnlock = main_unlock,
    .xCheckReservedLock = wr_forward_check_reserved,
    .xFileControl = file_control,
    .xSectorSize = wr_forward_sector_size,
    .xDeviceCharacteristics = wr_forward_characteristics,
    .xShmMap = main_map,
    .xShmLock = wr_shm_lock,
    .xShmBarrier = main_barrier,
    .xShmUnmap = main_unmap,
    .xFetch = main_fetch,
    .xUnfetch = main_unfetch,
};
