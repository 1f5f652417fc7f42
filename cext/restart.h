/* WAL restarts. */
#ifndef WALRUST_RESTART_H
#define WALRUST_RESTART_H

#include <stdint.h>

#include "file.h"

void wr_record_wal_header(wr_file *f, const uint8_t *header);
int wr_begin_restart(wr_file *f);
int wr_end_restart(wr_file *f);

#endif
