/* Blocks the host's signals while one of its threads is in Go. */
#ifndef WALRUST_SIGNALS_H
#define WALRUST_SIGNALS_H

#include <signal.h>

typedef struct {
  int active;      /* wr_block_signals has changed the mask */
  sigset_t before; /* the mask to restore */
} wr_blocked_signals;

void wr_blockable_signals(sigset_t *set);
wr_blocked_signals wr_block_signals(void);
void wr_restore_signals(const wr_blocked_signals *blocked);

#endif
