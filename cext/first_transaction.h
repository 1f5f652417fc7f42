/* The first transaction of an empty file. */
#ifndef WALRUST_FIRST_TRANSACTION_H
#define WALRUST_FIRST_TRANSACTION_H

#include <stdint.h>

#include "file.h"
#include "sqlite_abi.h"

extern const sq_io_methods wr_journal_methods;

int wr_begin_first(wr_file *f);
int wr_write_first_page(wr_file *f, const uint8_t *page, int size);
void wr_end_first(wr_file *f);
int wr_finish_first(wr_file *f);

#endif
