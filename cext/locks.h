/* The wal-index locks. */
#ifndef WALRUST_LOCKS_H
#define WALRUST_LOCKS_H

#include "sqlite_abi.h"

int wr_shm_lock(sq_file *file, int slot, int count, int flags);

#endif
