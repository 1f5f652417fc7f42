/* Hands the write lock to this process's connections in the order they asked.
 *
 * A connection that must wait still gets SQ_BUSY, so SQLite drops its snapshot and runs the
 * busy handler, and busy_timeout keeps its meaning. The handler sleeps through the VFS, and
 * that sleep ends early when the connection is the next writer. The handler counts each sleep
 * in full, so if the wait goes on, the next sleep is longer by the time that was cut.
 * https://sqlite.org/c3ref/busy_handler.html */
#include "write_queue.h"

#include <pthread.h>
#include <time.h>

#include "fork.h"
#include "process.h"
#include "sqlite_abi.h"

enum {
  /* How long the queue is reserved for a writer that has been woken. */
  RESERVATION_MS = 20,
  /* A refusal and a sleep that lie this close together belong to one wait. */
  SAME_WAIT_MS = 20
};

/* A thread in sleep_in_queue. The one whose wait began first is the next writer. */
struct wr_sleeper {
  struct wr_sleeper *next;
  const void *writer;
  int64_t since;
  pthread_cond_t woken;
};

/* This thread's wait for a write lock. */
static __thread struct {
  const void *writer;
  int64_t since, active_at;
  int64_t unslept_ns;          /* by how much its sleeps have been cut short */
  int sleep_is_due;            /* the lock has just been refused */
  wr_write_queue *write_queue; /* the queue to sleep in, or NULL if the lock's holder is not in it */
} waiting;

/* The callers of is_free_for and reserve_for hold the queue's mutex. */
static int is_free_for(const wr_write_queue *queue, const void *writer) {
  return queue->holder == NULL && (queue->next_writer == NULL || queue->next_writer == writer || wr_now_ns() >= queue->reserved_until);
}

static void reserve_for(wr_write_queue *queue, const void *writer) {
  queue->next_writer = writer;
  queue->reserved_until = wr_now_ns() + RESERVATION_MS * WR_MILLISECOND;
}

static int is_same_wait(void) { return wr_now_ns() - waiting.active_at <= SAME_WAIT_MS * WR_MILLISECOND; }

/* wr_queue_refused records that SQLite may now run the writer's busy handler. queue is NULL if the
 * lock's holder is outside the queue, as in another process. Nothing then ends the sleep early. */
void wr_queue_refused(wr_write_queue *queue, const void *writer) {
  if (waiting.writer != writer || !is_same_wait()) {
    waiting.writer = writer;
    waiting.since = wr_now_ns();
    waiting.unslept_ns = 0;
  }
  waiting.active_at = wr_now_ns();
  waiting.sleep_is_due = 1;
  waiting.write_queue = queue;
}

/* wr_queue_end_wait records that this thread has the write lock. */
void wr_queue_end_wait(void) {
  waiting.writer = NULL;
  waiting.sleep_is_due = 0;
}

/* wr_queue_acquire makes writer the holder, or returns SQ_BUSY. It never waits. */
int wr_queue_acquire(wr_write_queue *queue, const void *writer) {
  pthread_mutex_lock(&queue->mutex);
  int taken = is_free_for(queue, writer);
  if (taken) {
    queue->holder = writer;
    queue->next_writer = NULL;
  }
  pthread_mutex_unlock(&queue->mutex);
  if (!taken) wr_queue_refused(queue, writer);
  return taken ? SQ_OK : SQ_BUSY;
}

/* wr_queue_release frees the queue, and wakes the next writer. */
void wr_queue_release(wr_write_queue *queue) {
  pthread_mutex_lock(&queue->mutex);
  queue->holder = NULL;
  struct wr_sleeper *first = NULL;
  for (struct wr_sleeper *s = queue->sleepers; s != NULL; s = s->next) {
    if (first == NULL || s->since <= first->since) first = s;
  }
  if (first != NULL) {
    reserve_for(queue, first->writer);
    pthread_cond_signal(&first->woken);
  }
  pthread_mutex_unlock(&queue->mutex);
}

/* wr_queue_ignore_next_sleep says that this thread's next sleep is not about the write lock. */
void wr_queue_ignore_next_sleep(void) { waiting.sleep_is_due = 0; }

static void sleep_in_queue(wr_write_queue *queue, int64_t span_ns) {
  struct timespec until;
  clock_gettime(CLOCK_MONOTONIC, &until);
  int64_t nanoseconds = until.tv_nsec + span_ns;
  until.tv_sec += nanoseconds / 1000000000;
  until.tv_nsec = nanoseconds % 1000000000;

  struct wr_sleeper self = {.writer = waiting.writer, .since = waiting.since};
  pthread_condattr_t monotonic;
  pthread_condattr_init(&monotonic);
  pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
  pthread_cond_init(&self.woken, &monotonic);
  pthread_condattr_destroy(&monotonic);

  pthread_mutex_lock(&queue->mutex);
  self.next = queue->sleepers;
  queue->sleepers = &self;
  while (!is_free_for(queue, self.writer)) {
    int error = pthread_cond_timedwait(&self.woken, &queue->mutex, &until);
    if (error != 0) break;
  }
  if (is_free_for(queue, self.writer)) reserve_for(queue, self.writer);
  struct wr_sleeper **entry = &queue->sleepers;
  while (*entry != &self) entry = &(*entry)->next;
  *entry = self.next;
  pthread_mutex_unlock(&queue->mutex);

  pthread_cond_destroy(&self.woken);
}

/* wr_queue_sleep is the busy handler's sleep after a refused write lock. It returns 0, at once, for any other sleep. */
int wr_queue_sleep(int microseconds) {
  int is_due = waiting.sleep_is_due && !wr_forked && is_same_wait();
  waiting.sleep_is_due = 0;
  if (!is_due) return 0;
  int64_t began = wr_now_ns(), span_ns = (int64_t)microseconds * 1000 + waiting.unslept_ns;
  if (waiting.write_queue != NULL) {
    sleep_in_queue(waiting.write_queue, span_ns);
  } else {
    wr_sleep_ns(span_ns);
  }
  waiting.active_at = wr_now_ns();
  waiting.unslept_ns = began + span_ns > waiting.active_at ? began + span_ns - waiting.active_at : 0;
  return 1;
}
