/* Commits with a super-journal. */
#ifndef WALRUST_SUPERJOURNAL_H
#define WALRUST_SUPERJOURNAL_H

#include "file.h"

void wr_record_super_journal(const char *name);
int wr_prepare_wait(wr_file *f);
int wr_refuse_first_transaction(const wr_file *f);
int wr_await_after_delete(const char *name);

#endif
