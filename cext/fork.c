/* Forks. A child has none of Go's threads, and a call into Go would hang. So at
 * its first use of walrust the child loads a fresh copy of this library, and this
 * copy forwards to it from then on. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "shim.h"

/* The longest that a fork waits for the node to leave SQLite. */
enum { FORK_WAIT_SECONDS = 5 };

int wr_forked;

/* Held for reading while the node may hold one of SQLite's mutexes. */
static pthread_rwlock_t in_sqlite = PTHREAD_RWLOCK_INITIALIZER;
static __thread int fork_is_safe;
static int forked_inside_sqlite;

static pthread_mutex_t load_mutex = PTHREAD_MUTEX_INITIALIZER;
static const wr_copy *successor;

/* The library is kept open, since an upgrade may replace its file. */
static wr_library library = {.fd = -1};

void wr_enter_sqlite(void) {
  if (!wr_forked) pthread_rwlock_rdlock(&in_sqlite);
}

void wr_leave_sqlite(void) {
  if (!wr_forked) pthread_rwlock_unlock(&in_sqlite);
}

/* A bit for each descriptor that a child must close, because it carries a lock. */
enum { MAX_DESCRIPTORS = 1 << 20 };
static uint64_t unshared[MAX_DESCRIPTORS / 64];

/* wr_open_unshared returns such a descriptor, or a negated errno. */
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

/* wr_set_unshared does the same for a socket, or undoes it before the socket closes.
 * A child that kept one would hide its parent's death from the peers. */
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

static void close_unshared(void) {
  for (int word = 0; word < MAX_DESCRIPTORS / 64; word++) {
    for (; unshared[word] != 0; unshared[word] &= unshared[word] - 1) close(word * 64 + __builtin_ctzll(unshared[word]));
  }
}

static void before_fork(void) {
  struct timespec until;
  clock_gettime(CLOCK_REALTIME, &until);
  until.tv_sec += FORK_WAIT_SECONDS;
  fork_is_safe = wr_forked || pthread_rwlock_timedwrlock(&in_sqlite, &until) == 0;
}

static void in_parent(void) {
  if (fork_is_safe) wr_leave_sqlite();
}

static void in_child(void) {
  wr_forked = 1;
  forked_inside_sqlite |= !fork_is_safe;
  load_mutex = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
  wr_release_stop_signals();
  close_unshared();
}

void wr_watch_forks(void) { pthread_atfork(before_fork, in_parent, in_child); }

static int is_library(int fd) {
  struct stat file;
  return fstat(fd, &file) == 0 && file.st_dev == library.device && file.st_ino == library.inode;
}

/* wr_keep_library opens the library that this copy came from, or adopts inherited. */
void wr_keep_library(const wr_library *inherited) {
  Dl_info self;
  struct stat file;
  if (inherited != NULL) {
    library = *inherited;
  } else if (library.fd < 0 && dladdr((void *)wr_keep_library, &self) && (library.path = realpath(self.dli_fname, NULL)) != NULL) {
    library.fd = open(library.path, O_RDONLY | O_CLOEXEC);
    if (fstat(library.fd, &file) != 0) return;
    library.device = file.st_dev;
    library.inode = file.st_ino;
    library.size = file.st_size;
  }
}

/* The loader hands back a library that it has seen, by name or by inode, so the
 * copy gets a file of its own. Its descriptor stays open to keep the name unique. */
static const char *load_successor(void) {
  if (forked_inside_sqlite) return "it was forked while walrust was busy in SQLite: fork again";
  if (library.path == NULL) return "walrust is linked into it, and cannot start again: exec after the fork";
  if (!is_library(library.fd)) {
    /* The descriptors of the parent's node are gone too, and their numbers may be in use. */
    if (wr_any_private()) return "it has closed its parent's descriptors: open no database before the fork";
    library.fd = open(library.path, O_RDONLY | O_CLOEXEC);
    if (!is_library(library.fd)) return "the library has been replaced on disk: restart the application";
  }
  /* SQLite would believe that this process holds the parent's locks on those files. */
  wr_close_all_private();

  int copy = memfd_create("libwalrust", MFD_CLOEXEC);
  off_t copied = 0;
  while (copy >= 0 && copied < library.size && sendfile(copy, library.fd, &copied, (size_t)(library.size - copied)) > 0) {
  }
  char name[32];
  snprintf(name, sizeof name, "/proc/self/fd/%d", copy);
  void *loaded = copied == library.size && dlopen(name, RTLD_NOW | RTLD_NOLOAD) == NULL ? dlopen(name, RTLD_NOW | RTLD_LOCAL) : NULL;
  int (*start)(void *, void *, wr_handoff *) = loaded ? (int (*)(void *, void *, wr_handoff *))dlsym(loaded, "sqlite3_walrust_init") : NULL;
  if (start == NULL) {
    if (copy >= 0) close(copy);
    return "a fresh copy of the library would not load from memory: load walrust after the fork";
  }
  wr_handoff handoff = {.api = wr_api, .default_vfs = wr_default_vfs, .library = library, .registered = wr_registered};
  start(NULL, NULL, &handoff);
  WR_STORE(successor, handoff.copy);
  return NULL;
}

const wr_copy *wr_loaded_successor(void) { return WR_LOAD(successor); }

/* wr_successor returns the copy that works in this child, or reports why there is none. */
const wr_copy *wr_successor(void) {
  pthread_mutex_lock(&load_mutex);
  const char *problem = successor == NULL ? load_successor() : NULL;
  pthread_mutex_unlock(&load_mutex);
  if (problem != NULL) wr_report_in_child("this process is a fork, and", problem);
  return wr_loaded_successor();
}

static char last_error[512];

/* wr_report_in_child does what package report would, if Go were running. */
void wr_report_in_child(const char *subject, const char *problem) {
  char line[sizeof last_error + 16];
  pthread_mutex_lock(&load_mutex);
  snprintf(last_error, sizeof last_error, "%s %s", subject, problem);
  snprintf(line, sizeof line, "walrust: %s", last_error);
  pthread_mutex_unlock(&load_mutex);
  dprintf(STDERR_FILENO, "%s\n", line);
  wr_log(line);
}

/* wr_take_child_error returns what wr_report_in_child last said, or NULL. With
 * forget, a later failure is the successor's to tell. */
char *wr_take_child_error(int forget) {
  pthread_mutex_lock(&load_mutex);
  char *text = last_error[0] && !forget ? strdup(last_error) : NULL;
  if (forget) last_error[0] = 0;
  pthread_mutex_unlock(&load_mutex);
  return text;
}

/* wr_refuse_inherited fails the use of a connection that crossed the fork. */
int wr_refuse_inherited(const char *path) {
  wr_report_in_child(path, "has a connection that was opened before a fork: close it before forking, and open another in the child");
  return SQ_CANTOPEN;
}
