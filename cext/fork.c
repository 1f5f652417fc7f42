/* Makes a fork safe. It keeps the fork from happening while the node is inside SQLite, and lists
 * the descriptors that a child must not keep. lifecycle.c installs the handlers, and successor.c
 * starts walrust again in the child. */
#include "fork.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <time.h>
#include <unistd.h>

/* The longest that a fork waits for the node to leave SQLite. */
enum { FORK_WAIT_SECONDS = 5 };

int wr_forked;
int wr_forked_inside_sqlite;

/* The fork lock. It is held for reading while the node may hold one of SQLite's mutexes, which
 * a child would inherit locked, and for writing during a fork. */
static pthread_rwlock_t in_sqlite = PTHREAD_RWLOCK_INITIALIZER;
static __thread int fork_is_safe; /* the fork that this thread is making got the fork lock, or needs none */

void wr_enter_sqlite(void) {
  if (!wr_forked) pthread_rwlock_rdlock(&in_sqlite);
}

void wr_leave_sqlite(void) {
  if (!wr_forked) pthread_rwlock_unlock(&in_sqlite);
}

/* A bit for each descriptor that a child must close: a socket, or a file that carries a lock. Atomic. */
enum { MAX_DESCRIPTORS = 1 << 20 };
static uint64_t unshared[MAX_DESCRIPTORS / 64];

/* wr_open_unshared opens a file that a child will close. It returns the descriptor, or a negated errno. */
int wr_open_unshared(const char *path) {
  wr_enter_sqlite();
  int fd = open(path, O_RDWR | O_CLOEXEC);
  if (fd < 0) {
    fd = -errno;
  } else if (fd >= MAX_DESCRIPTORS) {
    close(fd);
    fd = -EMFILE;
  } else {
    __atomic_or_fetch(&unshared[fd / 64], 1ULL << fd % 64, __ATOMIC_SEQ_CST);
  }
  wr_leave_sqlite();
  return fd;
}

/* wr_set_unshared marks a socket for a child to close, or removes the mark before the socket closes.
 * A child that kept a socket open would hide its parent's death from the peers. */
void wr_set_unshared(int fd, int on) {
  if (fd < 0 || fd >= MAX_DESCRIPTORS) return;
  if (on) {
    __atomic_or_fetch(&unshared[fd / 64], 1ULL << fd % 64, __ATOMIC_SEQ_CST);
  } else {
    __atomic_and_fetch(&unshared[fd / 64], ~(1ULL << fd % 64), __ATOMIC_SEQ_CST);
  }
}

void wr_close_unshared(int fd) {
  wr_enter_sqlite();
  wr_set_unshared(fd, 0);
  close(fd);
  wr_leave_sqlite();
}

void wr_close_all_unshared(void) {
  for (int word = 0; word < MAX_DESCRIPTORS / 64; word++) {
    for (; unshared[word] != 0; unshared[word] &= unshared[word] - 1) close(word * 64 + __builtin_ctzll(unshared[word]));
  }
}

void wr_before_fork(void) {
  struct timespec until;
  clock_gettime(CLOCK_REALTIME, &until);
  until.tv_sec += FORK_WAIT_SECONDS;
  int error = wr_forked ? 0 : pthread_rwlock_timedwrlock(&in_sqlite, &until);
  fork_is_safe = error == 0;
}

void wr_after_fork_in_parent(void) {
  if (fork_is_safe) wr_leave_sqlite();
}

/* wr_mark_forked is the first thing that a new child runs. */
void wr_mark_forked(void) {
  wr_forked = 1;
  wr_forked_inside_sqlite |= !fork_is_safe;
}
