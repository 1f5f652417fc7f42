/* WAL restarts. When every frame has been checkpointed, the next writer starts the WAL over with a
 * new salt. The wal-index then forgets which pages changed, so Go first appends them to capture's journal.
 * https://sqlite.org/fileformat2.html#walreset */
#include "restart.h"

#include <stddef.h>

#include "atomics.h"
#include "control.h"
#include "file.h"
#include "formats.h"
#include "forward.h"
#include "go.h"
#include "sqlite_abi.h"

static uint64_t read_salt(const volatile uint8_t *bytes) {
  uint64_t salt = 0;
  for (int i = 0; i < 8; i++) salt = salt << 8 | bytes[i];
  return salt;
}

static void record_restart(wr_file *f, uint64_t old_salt, uint32_t old_frames, uint64_t new_salt) {
  if (old_salt != new_salt) WR_GO(walrustRestarted(f, old_salt, old_frames, new_salt));
}

/* wr_record_wal_header records the random salt that SQLite chooses for an empty WAL. */
void wr_record_wal_header(wr_file *f, const uint8_t *header) {
  if (f->index != NULL) record_restart(f, read_salt(f->index + WR_INDEX_SALT_OFFSET), 0, read_salt(header + WR_WAL_SALT_OFFSET));
}

/* wr_begin_restart takes the locks of a restart, and the checkpoint lock too. SQLite before 3.51.3
 * does not take the checkpoint lock, and can lose commits to a checkpoint that read the header
 * just before. A refusal only makes the writer append to the WAL. */
int wr_begin_restart(wr_file *f) {
  wr_database_control *control = f->binding.database->control;
  if (wr_is_application(f) && !WR_LOAD(control->position_verified)) return SQ_BUSY; /* the old WAL may be needed to prove the file's position */
  int rc = f->checkpointing ? SQ_OK : wr_forward_shm_lock(f, WR_CHECKPOINT_SLOT, 1, WR_TAKE_EXCLUSIVE);
  if (rc != SQ_OK) return rc;
  f->restart_guarded = !f->checkpointing;
  /* A checkpoint at synchronous=OFF has not synced what the WAL is about to lose. */
  if (WR_LOAD(control->fsyncs)) rc = f->real->pMethods->xSync(f->real, SQ_SYNC_NORMAL);
  if (rc == SQ_OK) rc = wr_forward_shm_lock(f, WR_RESTART_SLOT, WR_RESTART_SLOTS, WR_TAKE_EXCLUSIVE);
  if (rc != SQ_OK && f->restart_guarded) wr_forward_shm_lock(f, WR_CHECKPOINT_SLOT, 1, WR_DROP_EXCLUSIVE);
  f->old_salt = read_salt(f->index + WR_INDEX_SALT_OFFSET);
  f->old_frames = *(const volatile uint32_t *)(f->index + WR_INDEX_FRAMES_OFFSET);
  return rc;
}

/* wr_end_restart records the restart, and drops its locks. */
int wr_end_restart(wr_file *f) {
  /* The wal-index still lists the old frames, and the locks keep capture out. */
  record_restart(f, f->old_salt, f->old_frames, read_salt(f->index + WR_INDEX_SALT_OFFSET));
  int rc = wr_forward_shm_lock(f, WR_RESTART_SLOT, WR_RESTART_SLOTS, WR_DROP_EXCLUSIVE);
  if (f->restart_guarded) wr_forward_shm_lock(f, WR_CHECKPOINT_SLOT, 1, WR_DROP_EXCLUSIVE);
  return rc;
}
