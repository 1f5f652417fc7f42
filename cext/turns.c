/* Hands the write lock to this process's connections in the order they asked.
 *
 * A connection that must wait still gets SQ_BUSY, so SQLite drops its snapshot
 * and runs the busy handler, and busy_timeout keeps its meaning. The handler
 * sleeps through the VFS, and that sleep ends early when the turn comes. */
#include <time.h>

#include "shim.h"

enum {
  /* How long a turn is kept for a connection that has been woken. */
  HEIR_MS = 20,
  /* A connection that asks again this soon after a sleep keeps its place. */
  SAME_WAIT_MS = 20
};

struct wr_sleeper {
  struct wr_sleeper *next;
  const void *who;
  int64_t since;
  pthread_cond_t woken;
};

/* The lock that this thread was last refused. who is compared, never followed. */
static __thread struct {
  wr_turns *turns;
  const void *who;
  int64_t since, slept_at;
} refused;

static int is_free_for(const wr_turns *t, const void *who) {
  return t->holder == NULL && (t->heir == NULL || t->heir == who || wr_now() >= t->heir_until);
}

static void promise(wr_turns *t, const void *who) {
  t->heir = who;
  t->heir_until = wr_now() + HEIR_MS * WR_MILLISECOND;
}

static void expect_sleep(wr_file *f) {
  int64_t now = wr_now();
  if (refused.who != f || now - refused.slept_at > SAME_WAIT_MS * WR_MILLISECOND) refused.since = now;
  refused.turns = &f->bound.database->turns;
  refused.who = f;
}

int wr_turn_take(wr_file *f) {
  wr_turns *t = &f->bound.database->turns;
  pthread_mutex_lock(&t->mutex);
  int taken = is_free_for(t, f);
  if (taken) {
    t->holder = f;
    t->heir = NULL;
  }
  pthread_mutex_unlock(&t->mutex);
  if (taken) {
    refused.who = NULL;
  } else {
    expect_sleep(f);
  }
  return taken ? SQ_OK : SQ_BUSY;
}

void wr_turn_pass(wr_file *f, int expect_retry) {
  wr_turns *t = &f->bound.database->turns;
  pthread_mutex_lock(&t->mutex);
  t->holder = NULL;
  struct wr_sleeper *first = NULL;
  for (struct wr_sleeper *s = t->sleepers; s != NULL; s = s->next) {
    if (first == NULL || s->since <= first->since) first = s;
  }
  if (first != NULL) {
    promise(t, first->who);
    pthread_cond_signal(&first->woken);
  }
  pthread_mutex_unlock(&t->mutex);
  if (expect_retry) expect_sleep(f);
}

/* wr_turn_forget says that this thread's next sleep is not about the write lock. */
void wr_turn_forget(void) { refused.turns = NULL; }

/* wr_turn_sleep waits for the turn that this thread was just refused, and
 * returns 0 if there was none. */
int wr_turn_sleep(int microseconds) {
  wr_turns *t = refused.turns;
  if (t == NULL || wr_forked) return 0;
  refused.turns = NULL;

  struct timespec until;
  clock_gettime(CLOCK_MONOTONIC, &until);
  int64_t nanoseconds = until.tv_nsec + (int64_t)microseconds * 1000;
  until.tv_sec += nanoseconds / 1000000000;
  until.tv_nsec = nanoseconds % 1000000000;

  struct wr_sleeper me = {.who = refused.who, .since = refused.since};
  pthread_condattr_t monotonic;
  pthread_condattr_init(&monotonic);
  pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
  pthread_cond_init(&me.woken, &monotonic);
  pthread_condattr_destroy(&monotonic);

  pthread_mutex_lock(&t->mutex);
  me.next = t->sleepers;
  t->sleepers = &me;
  while (!is_free_for(t, me.who) && pthread_cond_timedwait(&me.woken, &t->mutex, &until) == 0) {
  }
  if (is_free_for(t, me.who)) promise(t, me.who);
  struct wr_sleeper **link = &t->sleepers;
  while (*link != &me) link = &(*link)->next;
  *link = me.next;
  pthread_mutex_unlock(&t->mutex);

  pthread_cond_destroy(&me.woken);
  refused.slept_at = wr_now();
  return 1;
}
