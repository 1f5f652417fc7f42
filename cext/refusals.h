/* Refusals that report their reason. */
#ifndef WALRUST_REFUSALS_H
#define WALRUST_REFUSALS_H

#include "child_errors.h"
#include "file.h"
#include "sqlite_abi.h"

int wr_refuse(const char *path, int rc, const char *reason);
int wr_refuse_exclusive(void);

/* wr_check_usable refuses the writes of a connection whose commits walrust could not capture. */
static inline int wr_check_usable(const wr_file *f) {
  if (wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  return f->lock_dropped ? wr_refuse_exclusive() : SQ_OK;
}

#endif
