/* Hands the write lock to this process's connections in the order they asked.
 *
 * A connection that must wait still gets SQ_BUSY, so SQLite drops its snapshot
 * and runs the busy handler, and busy_timeout keeps its meaning. The handler
 * sleeps through the VFS, and that sleep ends early when the turn comes. The
 * handler counts it in full, so if the wait goes on, the next sleep makes up for it. */
#include <time.h>

#include "shim.h"

enum {
  /* How long a turn is kept for a connection that has been woken. */
  HEIR_MS = 20,
  /* A refusal and a sleep that lie this close together belong to one wait. */
  SAME_WAIT_MS = 20
};

struct wr_sleeper {
  struct wr_sleeper *next;
  const void *who;
  int64_t since;
  pthread_cond_t woken;
};

/* This thread's wait for a write lock. who is compared, never followed. */
static __thread struct {
  const void *who;
  int64_t since, active_at;
  int64_t owed;     /* nanoseconds by which its sleeps have been cut short */
  int sleep_is_due; /* the lock has just been refused */
  wr_turns *turns;  /* the queue to sleep in, or NULL if the holder is not in it */
} waiting;

static int is_free_for(const wr_turns *t, const void *who) {
  return t->holder == NULL && (t->heir == NULL || t->heir == who || wr_now() >= t->heir_until);
}

static void promise(wr_turns *t, const void *who) {
  t->heir = who;
  t->heir_until = wr_now() + HEIR_MS * WR_MILLISECOND;
}

static int wait_goes_on(void) { return wr_now() - waiting.active_at <= SAME_WAIT_MS * WR_MILLISECOND; }

/* wr_turn_refused says that SQLite may now run f's busy handler. Without in_queue, no turn will end its sleep. */
void wr_turn_refused(wr_file *f, int in_queue) {
  if (waiting.who != f || !wait_goes_on()) {
    waiting.who = f;
    waiting.since = wr_now();
    waiting.owed = 0;
  }
  waiting.active_at = wr_now();
  waiting.sleep_is_due = 1;
  waiting.turns = in_queue ? &f->bound.database->turns : NULL;
}

/* wr_turn_won ends this thread's wait. */
void wr_turn_won(void) {
  waiting.who = NULL;
  waiting.sleep_is_due = 0;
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
  if (!taken) wr_turn_refused(f, 1);
  return taken ? SQ_OK : SQ_BUSY;
}

void wr_turn_pass(wr_file *f) {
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
}

/* wr_turn_forget says that this thread's next sleep is not about the write lock. */
void wr_turn_forget(void) { waiting.sleep_is_due = 0; }

static void await_turn(wr_turns *t, int64_t span) {
  struct timespec until;
  clock_gettime(CLOCK_MONOTONIC, &until);
  int64_t nanoseconds = until.tv_nsec + span;
  until.tv_sec += nanoseconds / 1000000000;
  until.tv_nsec = nanoseconds % 1000000000;

  struct wr_sleeper me = {.who = waiting.who, .since = waiting.since};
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
}

/* wr_turn_sleep is the busy handler's sleep after a refused write lock. It returns 0, at once, for any other sleep. */
int wr_turn_sleep(int microseconds) {
  int is_due = waiting.sleep_is_due && !wr_forked && wait_goes_on();
  waiting.sleep_is_due = 0;
  if (!is_due) return 0;
  int64_t began = wr_now(), span = (int64_t)microseconds * 1000 + waiting.owed;
  if (waiting.turns != NULL) {
    await_turn(waiting.turns, span);
  } else {
    wr_pause(span);
  }
  waiting.active_at = wr_now();
  waiting.owed = began + span > waiting.active_at ? began + span - waiting.active_at : 0;
  return 1;
}
