/* The way from C into Go. cgo writes _cgo_export.h, which declares each function that is marked //export. */
#ifndef WALRUST_GO_H
#define WALRUST_GO_H

#include "_cgo_export.h"
#include "signals.h"

/* Every call into Go goes through WR_GO, and only while wr_forked is 0. */
#define WR_GO(call) \
  ({ \
    __attribute__((cleanup(wr_restore_signals), unused)) wr_blocked_signals blocked = wr_block_signals(); \
    call; \
  })

#endif
