/* xRead for every file that walrust wraps. */
#ifndef WALRUST_READ_H
#define WALRUST_READ_H

#include "sqlite_abi.h"

int wr_read(sq_file *file, void *buffer, int size, sq_int64 offset);

#endif
