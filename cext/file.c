/* The I/O methods of a main file, and of its WAL or first journal. All but a few only forward. */
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "_cgo_export.h"
#include "shim.h"

#define REAL(file) (((wr_file *)(file))->real)
#define CALL(file, method, ...) REAL(file)->pMethods->method(REAL(file), ##__VA_ARGS__)

enum { SMALLEST_PAGE = 512, STRETCHED_WAL_BYTES = 32 << 20 };

static int file_truncate(sq_file *file, sq_int64 size) { return CALL(file, xTruncate, size); }
static int file_sync(sq_file *file, int flags) { return CALL(file, xSync, flags); }
static int file_size(sq_file *file, sq_int64 *size) { return CALL(file, xFileSize, size); }
static int file_check_reserved(sq_file *file, int *out) { return CALL(file, xCheckReservedLock, out); }
static int file_sector_size(sq_file *file) { return CALL(file, xSectorSize); }
static int file_characteristics(sq_file *file) { return CALL(file, xDeviceCharacteristics); }
static void file_barrier(sq_file *file) { CALL(file, xShmBarrier); }
static int file_fetch(sq_file *file, sq_int64 offset, int size, void **out) { return CALL(file, xFetch, offset, size, out); }
static int file_unfetch(sq_file *file, sq_int64 offset, void *page) { return CALL(file, xUnfetch, offset, page); }

static int file_close(sq_file *file) {
  int rc = CALL(file, xClose);
  wr_frames_drop(&((wr_file *)file)->held);
  wr_release((wr_file *)file);
  return rc;
}

/* A pager that inherited locking_mode=EXCLUSIVE through ATTACH never unlocks. After
 * the first transaction it would go on past the WAL and the gate, with no lock. */
static int refuse_exclusive(void) {
  if (!wr_forked) WR_GO(walrustReport("a database cannot be attached under locking_mode=EXCLUSIVE: set it to NORMAL, and attach again"));
  return SQ_CANTOPEN;
}

static int file_read(sq_file *file, void *buffer, int size, sq_int64 offset) {
  wr_file *f = (wr_file *)file;
  wr_file *main_file = f->main != NULL ? f->main : f;
  if (main_file->lock_dropped) return refuse_exclusive();
  int rc = f->main != NULL && main_file->held.size > 0 ? wr_frames_before_read(&main_file->held, f->real, size, offset) : SQ_OK;
  if (rc == SQ_OK) rc = CALL(file, xRead, buffer, size, offset);
  if (main_file->cookie_bias != 0 && rc == SQ_OK) wr_bias_cookie(main_file, buffer, size);
  return rc;
}

/* An empty file is left alone until its first transaction, so that page_size and
 * auto_vacuum can still be set. That one transaction uses a rollback journal, and
 * its first page is marked for WAL on the way to the disk. The changed counter
 * makes the connection read that page again. */
static int write_first_page(wr_file *f, const uint8_t *page, int size) {
  int rc = wr_begin_commit(f);
  if (rc != SQ_OK) return rc;
  uint8_t *marked = malloc((size_t)size);
  if (marked == NULL) return SQ_NOMEM;
  memcpy(marked, page, (size_t)size);
  marked[18] = marked[19] = 2;
  marked[27]++;
  memcpy(marked + 92, marked + 24, 4);
  rc = CALL(f, xWrite, marked, size, 0);
  free(marked);
  return rc;
}

static int main_write(sq_file *file, const void *buffer, int size, sq_int64 offset) {
  wr_file *f = (wr_file *)file;
  if (wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  if (f->lock_dropped) return refuse_exclusive();
  if (f->creating && offset == 0 && size >= SMALLEST_PAGE) return write_first_page(f, buffer, size);
  return CALL(file, xWrite, buffer, size, offset);
}

static int begin_creating(wr_file *f) {
  int rc = wr_admit(f);
  sq_int64 size = 0;
  if (rc == SQ_OK) rc = CALL(f, xFileSize, &size);
  if (rc != SQ_OK) return rc;
  if (size > 0) return SQ_BUSY; /* until the connection's open reads end, and it finds the WAL */
  rc = CALL(f, xLock, SQ_LOCK_RESERVED);
  f->creating = rc == SQ_OK;
  return rc;
}

static int main_lock(sq_file *file, int level) {
  wr_file *f = (wr_file *)file;
  if (f->broken) return SQ_CANTOPEN;
  /* In WAL mode this lock serves only to delete the WAL or to stop sharing it. */
  if (f->bound.database != NULL && f->index != NULL && level == SQ_LOCK_EXCLUSIVE) return SQ_BUSY;
  if (wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  if (wr_is_user(f) && level == SQ_LOCK_RESERVED && !f->creating) return begin_creating(f);
  return CALL(file, xLock, level);
}

static int main_unlock(sq_file *file, int level) {
  wr_file *f = (wr_file *)file;
  f->lock_dropped = 0;
  if (f->creating) {
    f->creating = 0;
    wr_end_commit(f);
  }
  return CALL(file, xUnlock, level);
}

static int finish_commit(wr_file *f) {
  if (!f->creating) return wr_await_commit(f);
  /* The commit is final, and the node needs the lock gone to read it. */
  int rc = main_unlock(&f->base, SQ_LOCK_SHARED);
  f->lock_dropped = 1;
  if (rc != SQ_OK || f->bound.durability != WR_FSYNC) return rc == SQ_OK ? wr_await_commit(f) : rc;
  f->serial = 0;
  return CALL(f, xSync, SQ_SYNC_NORMAL) == SQ_OK ? SQ_OK : SQ_IOERR_FSYNC;
}

static int pragma(wr_file *f, char **arguments) {
  const char *name = arguments[1];
  if (strncasecmp(name, "walrust_", 8) != 0 && strcasecmp(name, "journal_mode") != 0 && strcasecmp(name, "locking_mode") != 0) {
    return SQ_NOTFOUND;
  }
  if (wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  int stale = f->bound.durable_reads && f->reading && f->read_epoch != WR_LOAD(f->bound.database->board->gate);
  return WR_GO(walrustPragma(f, arguments[1], arguments[2], stale, &arguments[0]));
}

static int file_control(sq_file *file, int operation, void *argument) {
  wr_file *f = (wr_file *)file;
  int rc = SQ_NOTFOUND;
  if (operation == SQ_FCNTL_PDB && f->undecided) {
    wr_decide(f, *(sq_connection **)argument);
  } else if (operation == SQ_FCNTL_COMMIT_PHASETWO && wr_is_user(f)) {
    rc = finish_commit(f);
  } else if (operation == SQ_FCNTL_PRAGMA && wr_is_user(f)) {
    rc = pragma(f, argument);
  }
  return rc == SQ_NOTFOUND ? CALL(file, xFileControl, operation, argument) : rc;
}

static int main_map(sq_file *file, int segment, int size, int extend, void volatile **out) {
  int rc = CALL(file, xShmMap, segment, size, extend, out);
  if (segment == 0 && *out != NULL) ((wr_file *)file)->index = *out;
  return rc;
}

static int main_unmap(sq_file *file, int delete_file) {
  ((wr_file *)file)->index = NULL;
  return CALL(file, xShmUnmap, delete_file);
}

const sq_io_methods wr_main_methods = {
    .iVersion = 3,
    .xClose = file_close,
    .xRead = file_read,
    .xWrite = main_write,
    .xTruncate = file_truncate,
    .xSync = file_sync,
    .xFileSize = file_size,
    .xLock = main_lock,
    .xUnlock = main_unlock,
    .xCheckReservedLock = file_check_reserved,
    .xFileControl = file_control,
    .xSectorSize = file_sector_size,
    .xDeviceCharacteristics = file_characteristics,
    .xShmMap = main_map,
    .xShmLock = wr_shm_lock,
    .xShmBarrier = file_barrier,
    .xShmUnmap = main_unmap,
    .xFetch = file_fetch,
    .xUnfetch = file_unfetch,
};

/* A WAL that a long reader or a large transaction has stretched is cut back when
 * it starts over. No reader uses it then, and its old frames are all checkpointed. */
static void shrink_wal(sq_file *file) {
  sq_int64 size = 0;
  if (CALL(file, xFileSize, &size) == SQ_OK && size > STRETCHED_WAL_BYTES) CALL(file, xTruncate, 0);
}

static int wal_write(sq_file *file, const void *buffer, int size, sq_int64 offset) {
  wr_file *f = ((wr_file *)file)->main;
  const uint8_t *bytes = buffer;
  if (wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  if (f->lock_dropped) return refuse_exclusive();
  if (((wr_file *)file)->is_journal) return CALL(file, xWrite, buffer, size, offset);
  /* From the commit frame's page on, SQLite may publish after any write. */
  int now = f->committing || !f->writing || offset == 0;
  if (offset == 0 && size == WR_WAL_HEADER_BYTES) {
    wr_note_wal_header(f, bytes);
    shrink_wal(file);
  } else if (size == WR_FRAME_HEADER_BYTES && (bytes[4] | bytes[5] | bytes[6] | bytes[7]) != 0) {
    /* A frame header that carries the database's size begins the commit frame. */
    int rc = wr_begin_commit(f);
    if (rc != SQ_OK) return rc;
    f->commit_frame = offset;
  }
  if (size == WR_FRAME_HEADER_BYTES && f->cookie_bias != 0 && memcmp(bytes, "\0\0\0\1", 4) == 0) f->wrote_cookie = 1;
  return wr_frames_write(&f->held, REAL(file), buffer, size, offset, now);
}

static int wal_flush(sq_file *file) { return wr_frames_flush(&((wr_file *)file)->main->held, REAL(file)); }

static int wal_read(sq_file *file, void *buffer, int size, sq_int64 offset) {
  wr_file *f = ((wr_file *)file)->main;
  if (size != WR_CHECKSUM_BYTES || !f->committing || ((wr_file *)file)->is_journal) return file_read(file, buffer, size, offset);
  if (wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  int rc = wal_flush(file);
  return rc == SQ_OK ? wr_read_checksum(REAL(file), buffer, offset, f->commit_frame) : rc;
}

static int wal_truncate(sq_file *file, sq_int64 size) {
  int rc = wal_flush(file);
  return rc == SQ_OK ? file_truncate(file, size) : rc;
}

static int wal_size(sq_file *file, sq_int64 *size) {
  int rc = wal_flush(file);
  return rc == SQ_OK ? file_size(file, size) : rc;
}

static int wal_sync(sq_file *file, int flags) {
  wr_file *f = ((wr_file *)file)->main;
  int rc = wal_flush(file);
  if (rc != SQ_OK) return rc;
  /* With durability=fsync a commit syncs later, outside the lock and with others. */
  if (f->committing && f->bound.durability == WR_FSYNC && !((wr_file *)file)->is_journal) return SQ_OK;
  return CALL(file, xSync, flags);
}

const sq_io_methods wr_wal_methods = {
    .iVersion = 1,
    .xClose = file_close,
    .xRead = wal_read,
    .xWrite = wal_write,
    .xTruncate = wal_truncate,
    .xSync = wal_sync,
    .xFileSize = wal_size,
    .xLock = main_lock,
    .xUnlock = main_unlock,
    .xCheckReservedLock = file_check_reserved,
    .xFileControl = file_control,
    .xSectorSize = file_sector_size,
    .xDeviceCharacteristics = file_characteristics,
};
