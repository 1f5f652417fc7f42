/* Stops the nodes before a signal ends the process. */
#ifndef WALRUST_STOPPING_H
#define WALRUST_STOPPING_H

#include <signal.h>

#include "handoff.h"

/* What the host calls in place of libc's functions. */
extern const wr_signal_calls wr_host_signal_calls;

void wr_die_if_stopping(void);
int wr_is_stopping(void);
int wr_is_default_action(const struct sigaction *action);
void wr_find_signal_calls(void);
void wr_set_stop_pipe(int fd);
int wr_catch_stop_signals(void);
void wr_release_stop_signals(void);

#endif
