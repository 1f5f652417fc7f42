/* The copy of the library that works in a forked child. */
#ifndef WALRUST_SUCCESSOR_H
#define WALRUST_SUCCESSOR_H

#include "handoff.h"

void wr_keep_library(const wr_library *inherited);
const wr_copy *wr_loaded_successor(void);
const wr_copy *wr_successor(void);
void wr_reset_successor_mutex(void);

#endif
