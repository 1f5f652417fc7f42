/* The I/O methods of a main database file. */
#ifndef WALRUST_MAIN_FILE_H
#define WALRUST_MAIN_FILE_H

#include "sqlite_abi.h"

extern const sq_io_methods wr_main_methods;

#endif
