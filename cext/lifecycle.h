/* Installs the handlers for fork and exit. */
#ifndef WALRUST_LIFECYCLE_H
#define WALRUST_LIFECYCLE_H

void wr_watch_forks(void);
void wr_flush_at_exit(void);

#endif
