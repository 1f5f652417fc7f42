/* The I/O methods of a WAL. */
#ifndef WALRUST_WAL_H
#define WALRUST_WAL_H

#include "file.h"
#include "sqlite_abi.h"

extern const sq_io_methods wr_wal_methods;

int wr_flush_wal(wr_file *f);
int wr_open_wal(wr_file *wal);

#endif
