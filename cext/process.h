/* The host process: its clock and its environment. */
#ifndef WALRUST_PROCESS_H
#define WALRUST_PROCESS_H

#include <stdint.h>

#define WR_MILLISECOND 1000000LL /* in nanoseconds */

/* Set in the loadable library, and not in a Go program, whose own runtime handles signals and exit. */
extern int wr_is_library;

int64_t wr_now_ns(void);
void wr_sleep_ns(int64_t nanoseconds);
char **wr_environment(void);

#endif
