/* xShmLock. The wal-index locks that SQLite asks for show when a connection begins and ends a read,
 * a write, a checkpoint or a WAL restart.
 * https://sqlite.org/c3ref/io_methods.html and https://sqlite.org/walformat.html#locking_matrix */
#include "locks.h"

#include <stddef.h>
#include <stdint.h>

#include "child_errors.h"
#include "file.h"
#include "fork.h"
#include "formats.h"
#include "forward.h"
#include "frames.h"
#include "gate.h"
#include "layers.h"
#include "restart.h"
#include "sqlite_abi.h"
#include "wal.h"
#include "write_queue.h"

static uint64_t current_snapshot(const wr_file *f) {
  return f->index != NULL ? *(const volatile uint64_t *)(f->index + WR_INDEX_CHECKSUM_OFFSET) : 0;
}

/* begin_write takes the write lock. An application's writer first passes the gate, and then the write queue. */
static int begin_write(wr_file *f) {
  /* Recovery and checkpoints take the write lock too. Only a writer also holds a read lock. */
  int is_writer = f->reading && !f->checkpointing;
  if (!wr_is_application(f)) {
    /* On SQ_BUSY the node's checkpoint would go on without the lock, beside a restart. */
    int rc = wr_forward_shm_lock(f, WR_WRITE_SLOT, 1, WR_TAKE_EXCLUSIVE);
    return rc == SQ_BUSY && f->checkpointing ? SQ_LOCKED : rc;
  }
  wr_write_queue *queue = &f->binding.database->write_queue;
  int rc = SQ_OK;
  if (is_writer) {
    rc = wr_check_wal(f);
    if (rc == SQ_OK) rc = wr_admit(f);
    if (rc == SQ_OK) rc = wr_queue_acquire(queue, f);
    if (rc != SQ_OK) return rc;
  } else {
    f->epoch = wr_gate(f->binding.database);
  }
  rc = wr_forward_shm_lock(f, WR_WRITE_SLOT, 1, WR_TAKE_EXCLUSIVE);
  f->writing = rc == SQ_OK;
  f->holds_queue = is_writer && f->writing;
  f->is_stale = f->holds_queue && f->snapshot != current_snapshot(f);
  if (f->holds_queue && !f->is_stale) wr_queue_end_wait();
  if (is_writer && !f->writing) {
    wr_queue_release(queue);
    wr_queue_refused(NULL, f);
  }
  return rc;
}

/* end_write counts a commit, drops the write lock, and hands the queue to the next writer. */
static int end_write(wr_file *f) {
  if (!f->writing) return wr_forward_shm_lock(f, WR_WRITE_SLOT, 1, WR_DROP_EXCLUSIVE);
  int committed = f->committing;
  /* Only a transaction that was not published can still have buffered bytes, so a failed flush loses nothing. */
  wr_flush_wal(f);
  wr_frames_reset(&f->frames);
  wr_end_commit(f);
  f->writing = 0;
  int rc = wr_forward_shm_lock(f, WR_WRITE_SLOT, 1, WR_DROP_EXCLUSIVE);
  if (committed) wr_announce_commit(f->binding.database);
  wr_write_queue *queue = &f->binding.database->write_queue;
  if (f->holds_queue) wr_queue_release(queue);
  /* SQLite drops the lock of a stale writer at once, and may run its busy handler. */
  if (f->is_stale) wr_queue_refused(queue, f);
  return rc;
}

static int lock_for_reading(wr_file *f, int slot, int flags) {
  if (flags & SQ_SHM_UNLOCK) {
    f->reading = 0;
    return wr_forward_shm_lock(f, slot, 1, flags);
  }
  int rc = SQ_OK;
  if (wr_is_application(f) && !f->writing) { /* a writer changes slots when it restarts the WAL */
    wr_queue_ignore_next_sleep();
    rc = wr_begin_read(f);
  }
  if (rc == SQ_OK) rc = wr_forward_shm_lock(f, slot, 1, flags);
  f->reading = rc == SQ_OK;
  f->snapshot = current_snapshot(f);
  return rc;
}

int wr_shm_lock(sq_file *file, int slot, int count, int flags) {
  wr_file *f = (wr_file *)file;
  int take = flags & SQ_SHM_LOCK;
  if (f->binding.database == NULL) return wr_forward_shm_lock(f, slot, count, flags);
  if (wr_forked) return take ? wr_refuse_inherited(f->name) : wr_forward_shm_lock(f, slot, count, flags);
  if (flags & SQ_SHM_SHARED) return slot >= WR_FIRST_READ_SLOT ? lock_for_reading(f, slot, flags) : wr_forward_shm_lock(f, slot, count, flags);
  if (slot == WR_WRITE_SLOT && count == 1) return take ? begin_write(f) : end_write(f);
  if (slot == WR_RESTART_SLOT && count == WR_RESTART_SLOTS) return take ? wr_begin_restart(f) : wr_end_restart(f);
  int rc = wr_forward_shm_lock(f, slot, count, flags);
  if (slot == WR_CHECKPOINT_SLOT && count == 1) f->checkpointing = take && rc == SQ_OK;
  return rc;
}
