/* Calls on the default VFS's file that a wr_file wraps. */
#ifndef WALRUST_FORWARD_H
#define WALRUST_FORWARD_H

#include "file.h"
#include "sqlite_abi.h"

#define WR_REAL(file) (((wr_file *)(file))->real)
#define WR_FORWARD(file, method, ...) WR_REAL(file)->pMethods->method(WR_REAL(file), ##__VA_ARGS__)

/* Flags for wr_forward_shm_lock. */
enum { WR_TAKE_EXCLUSIVE = SQ_SHM_LOCK | SQ_SHM_EXCLUSIVE, WR_DROP_EXCLUSIVE = SQ_SHM_UNLOCK | SQ_SHM_EXCLUSIVE };

static inline int wr_forward_shm_lock(wr_file *f, int slot, int count, int flags) { return WR_FORWARD(f, xShmLock, slot, count, flags); }

int wr_forward_close(sq_file *file);
int wr_forward_truncate(sq_file *file, sq_int64 size);
int wr_forward_sync(sq_file *file, int flags);
int wr_forward_size(sq_file *file, sq_int64 *size);
int wr_forward_lock(sq_file *file, int level);
int wr_forward_unlock(sq_file *file, int level);
int wr_forward_check_reserved(sq_file *file, int *out);
int wr_forward_control(sq_file *file, int operation, void *argument);
int wr_forward_sector_size(sq_file *file);
int wr_forward_characteristics(sq_file *file);

/* The methods that a WAL and a rollback journal both leave to the default VFS. */
#define WR_FORWARDED_METHODS \
  .xLock = wr_forward_lock, .xUnlock = wr_forward_unlock, .xCheckReservedLock = wr_forward_check_reserved, \
  .xFileControl = wr_forward_control, .xSectorSize = wr_forward_sector_size, .xDeviceCharacteristics = wr_forward_characteristics

#endif
