/* The wal-index locks, which is where SQLite shows what a connection is doing.
 * https://sqlite.org/walformat.html#locking_matrix */
#include "_cgo_export.h"
#include "shim.h"

enum { WRITE_SLOT = 0, CHECKPOINT_SLOT = 1, FIRST_READ_SLOT = 3, RESTART_SLOT = 4, RESTART_COUNT = 4 };
enum { INDEX_FRAMES_OFFSET = 16, INDEX_SALT_OFFSET = 32, INDEX_CHECKSUM_OFFSET = 40 };
enum { TAKE = SQ_SHM_LOCK | SQ_SHM_EXCLUSIVE, DROP = SQ_SHM_UNLOCK | SQ_SHM_EXCLUSIVE };

static int real_lock(wr_file *f, int slot, int count, int flags) {
  return f->real->pMethods->xShmLock(f->real, slot, count, flags);
}

static uint64_t salt_at(const volatile uint8_t *bytes) {
  uint64_t salt = 0;
  for (int i = 0; i < 8; i++) salt = salt << 8 | bytes[i];
  return salt;
}

static uint64_t current_snapshot(const wr_file *f) {
  return f->index != NULL ? *(const volatile uint64_t *)(f->index + INDEX_CHECKSUM_OFFSET) : 0;
}

static void record_restart(wr_file *f, uint64_t old_salt, uint32_t old_frames, uint64_t new_salt) {
  if (old_salt != new_salt) WR_GO(walrustRestarted(f, old_salt, old_frames, new_salt));
}

/* wr_record_wal_header records the salt that SQLite draws for an empty WAL. */
void wr_record_wal_header(wr_file *f, const uint8_t *header) {
  if (f->index != NULL) record_restart(f, salt_at(f->index + INDEX_SALT_OFFSET), 0, salt_at(header + WR_WAL_SALT_OFFSET));
}

/* A writer restarts the WAL only while it also holds the checkpoint lock. SQLite
 * before 3.51.3 does not take it, and can lose commits to a checkpoint that read
 * the header just before. A refusal only makes the writer append. */
static int begin_restart(wr_file *f) {
  wr_database_control *control = f->binding.database->control;
  if (wr_is_application(f) && !WR_LOAD(control->position_verified)) return SQ_BUSY; /* the WAL as found may be needed as proof */
  int rc = f->checkpointing ? SQ_OK : real_lock(f, CHECKPOINT_SLOT, 1, TAKE);
  if (rc != SQ_OK) return rc;
  f->restart_guarded = !f->checkpointing;
  /* A checkpoint at synchronous=OFF has not synced what the WAL is about to lose. */
  if (WR_LOAD(control->fsyncs)) rc = f->real->pMethods->xSync(f->real, SQ_SYNC_NORMAL);
  if (rc == SQ_OK) rc = real_lock(f, RESTART_SLOT, RESTART_COUNT, TAKE);
  if (rc != SQ_OK && f->restart_guarded) real_lock(f, CHECKPOINT_SLOT, 1, DROP);
  f->old_salt = salt_at(f->index + INDEX_SALT_OFFSET);
  f->old_frames = *(const volatile uint32_t *)(f->index + INDEX_FRAMES_OFFSET);
  return rc;
}

static int end_restart(wr_file *f) {
  /* The wal-index still lists the old frames, and the locks keep capture out. */
  record_restart(f, f->old_salt, f->old_frames, salt_at(f->index + INDEX_SALT_OFFSET));
  int rc = real_lock(f, RESTART_SLOT, RESTART_COUNT, DROP);
  if (f->restart_guarded) real_lock(f, CHECKPOINT_SLOT, 1, DROP);
  return rc;
}

static int begin_write(wr_file *f) {
  /* Recovery and checkpoints take this lock too. Only a writer is also reading. */
  int is_writer = f->reading && !f->checkpointing;
  if (!wr_is_application(f)) {
    /* On SQ_BUSY the node's checkpoint would go on without the lock, beside a restart. */
    int rc = real_lock(f, WRITE_SLOT, 1, TAKE);
    return rc == SQ_BUSY && f->checkpointing ? SQ_LOCKED : rc;
  }
  int rc = SQ_OK;
  if (is_writer) {
    rc = wr_check_wal(f);
    if (rc == SQ_OK) rc = wr_admit(f);
    if (rc == SQ_OK) rc = wr_queue_acquire(f);
    if (rc != SQ_OK) return rc;
  } else {
    f->epoch = wr_gate(f->binding.database);
  }
  rc = real_lock(f, WRITE_SLOT, 1, TAKE);
  f->writing = rc == SQ_OK;
  f->holds_queue = is_writer && f->writing;
  f->is_stale = f->holds_queue && f->snapshot != current_snapshot(f);
  if (f->holds_queue && !f->is_stale) wr_queue_end_wait();
  if (is_writer && !f->writing) {
    wr_queue_release(f);
    wr_queue_refused(f, 0);
  }
  return rc;
}

static int end_write(wr_file *f) {
  if (!f->writing) return real_lock(f, WRITE_SLOT, 1, DROP);
  int committed = f->committing;
  /* Only a transaction that was not published can still hold bytes, so a failure loses nothing. */
  wr_flush_wal(f);
  wr_frames_reset(&f->frames);
  wr_end_commit(f);
  f->writing = 0;
  int rc = real_lock(f, WRITE_SLOT, 1, DROP);
  if (committed) wr_announce_commit(f->binding.database);
  if (f->holds_queue) wr_queue_release(f);
  if (f->is_stale) wr_queue_refused(f, 1);
  return rc;
}

static int lock_for_reading(wr_file *f, int slot, int flags) {
  if (flags & SQ_SHM_UNLOCK) {
    f->reading = 0;
    return real_lock(f, slot, 1, flags);
  }
  int rc = SQ_OK;
  if (wr_is_application(f) && !f->writing) { /* a writer changes slots when it restarts the WAL */
    wr_queue_ignore_next_sleep();
    rc = wr_begin_read(f);
  }
  if (rc == SQ_OK) rc = real_lock(f, slot, 1, flags);
  f->reading = rc == SQ_OK;
  f->snapshot = current_snapshot(f);
  return rc;
}

int wr_shm_lock(sq_file *file, int slot, int count, int flags) {
  wr_file *f = (wr_file *)file;
  int take = flags & SQ_SHM_LOCK;
  if (f->binding.database == NULL) return real_lock(f, slot, count, flags);
  if (wr_forked) return take ? wr_refuse_inherited(f->name) : real_lock(f, slot, count, flags);
  if (flags & SQ_SHM_SHARED) return slot >= FIRST_READ_SLOT ? lock_for_reading(f, slot, flags) : real_lock(f, slot, count, flags);
  if (slot == WRITE_SLOT && count == 1) return take ? begin_write(f) : end_write(f);
  if (slot == RESTART_SLOT && count == RESTART_COUNT) return take ? begin_restart(f) : end_restart(f);
  int rc = real_lock(f, slot, count, flags);
  if (slot == CHECKPOINT_SLOT && count == 1) f->checkpointing = take && rc == SQ_OK;
  return rc;
}
