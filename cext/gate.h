/* The commit gate, and the waits for durability. */
#ifndef WALRUST_GATE_H
#define WALRUST_GATE_H

#include <stdint.h>

#include "database.h"
#include "file.h"

uint64_t wr_gate(const wr_database *d);
int wr_admit(wr_file *f);
int wr_begin_commit(wr_file *f);
void wr_end_commit(wr_file *f);
void wr_announce_commit(const wr_database *d);
int wr_await_commit(wr_file *f);
int wr_begin_read(wr_file *f);

#endif
