/* Completes the WAL checksums that old versions of SQLite leave out. */
#ifndef WALRUST_CHECKSUMS_H
#define WALRUST_CHECKSUMS_H

#include <stdint.h>

#include "sqlite_abi.h"

int wr_read_checksum(sq_file *wal, uint8_t *checksum, sq_int64 offset, sq_int64 commit_frame);

#endif
