/* The queue of this process's connections for one database's write lock. */
#ifndef WALRUST_WRITE_QUEUE_H
#define WALRUST_WRITE_QUEUE_H

#include <pthread.h>
#include <stdint.h>

/* A writer is known by an address, which is compared and never dereferenced. */
typedef struct {
  pthread_mutex_t mutex;   /* guards the other fields, and the list of sleepers */
  const void *holder;      /* the writer that has the write lock, or is about to take it */
  const void *next_writer; /* the only writer that may become holder before reserved_until */
  int64_t reserved_until;
  struct wr_sleeper *sleepers;
} wr_write_queue;

void wr_queue_refused(wr_write_queue *queue, const void *writer);
void wr_queue_end_wait(void);
int wr_queue_acquire(wr_write_queue *queue, const void *writer);
void wr_queue_release(wr_write_queue *queue);
void wr_queue_ignore_next_sleep(void);
int wr_queue_sleep(int microseconds);

#endif
