/* The successor: a fresh copy of this library for a forked child. A child has none of Go's
 * threads, and a call into Go would hang. So at its first use of walrust the child loads the
 * library again. SQLite still calls this copy, which forwards to the successor from then on. */
#define _GNU_SOURCE
#include "successor.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

#include "atomics.h"
#include "child_errors.h"
#include "fork.h"
#include "handoff.h"
#include "host.h"
#include "private.h"
#include "registry.h"

/* Guards the loading of successor, which is read atomically, and in a child also library. */
static pthread_mutex_t load_mutex = PTHREAD_MUTEX_INITIALIZER;
static const wr_copy *successor;

/* The library is kept open, since an upgrade may replace its file. */
static wr_library library = {.fd = -1};

static int is_library(int fd) {
  struct stat file;
  return fstat(fd, &file) == 0 && file.st_dev == library.device && file.st_ino == library.inode;
}

/* wr_keep_library opens the file that this copy was loaded from. A successor passes the older copy's instead. */
void wr_keep_library(const wr_library *inherited) {
  Dl_info self;
  struct stat file;
  if (inherited != NULL) {
    library = *inherited;
    return;
  }
  if (library.fd >= 0 || !dladdr((void *)wr_keep_library, &self)) return;
  library.path = realpath(self.dli_fname, NULL);
  if (library.path == NULL) return;
  library.fd = open(library.path, O_RDONLY | O_CLOEXEC);
  if (fstat(library.fd, &file) != 0) return;
  library.device = file.st_dev;
  library.inode = file.st_ino;
  library.size = file.st_size;
}

/* copy_library reports whether it has written the whole library to fd. */
static int copy_library(int fd) {
  off_t copied = 0;
  while (fd >= 0 && copied < library.size) {
    ssize_t sent = sendfile(fd, library.fd, &copied, (size_t)(library.size - copied));
    if (sent <= 0) break;
  }
  return copied == library.size;
}

/* load_fresh loads the library in fd. It returns NULL if that fails, or if a library of that name is already loaded. */
static void *load_fresh(int fd) {
  char name[32];
  snprintf(name, sizeof name, "/proc/self/fd/%d", fd);
  void *earlier = dlopen(name, RTLD_NOW | RTLD_NOLOAD);
  return earlier == NULL ? dlopen(name, RTLD_NOW | RTLD_LOCAL) : NULL;
}

/* load_successor returns the reason why it cannot, or NULL. dlopen returns a library that it has
 * already loaded, by name or by inode, so the copy gets a file of its own in memory. That file's
 * descriptor stays open to keep the name unique. */
static const char *load_successor(void) {
  if (wr_forked_inside_sqlite) return "it was forked while walrust was busy in SQLite: fork again";
  if (library.path == NULL) return "walrust is linked into it, and cannot start again: exec after the fork";
  if (!is_library(library.fd)) {
    /* The child has closed the library's descriptor. So those of the parent's node are gone too, and their numbers may be in use. */
    if (wr_any_private()) return "it has closed its parent's descriptors: open no database before the fork";
    library.fd = open(library.path, O_RDONLY | O_CLOEXEC);
    if (!is_library(library.fd)) return "the library has been replaced on disk: restart the application";
  }
  /* While the inherited private connections are open, SQLite believes that this process holds the parent's locks. */
  wr_close_all_private();

  int copy = memfd_create("libwalrust", MFD_CLOEXEC);
  int is_copied = copy_library(copy);
  void *loaded = is_copied ? load_fresh(copy) : NULL;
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

/* wr_loaded_successor returns the successor, or NULL if this child has loaded none. */
const wr_copy *wr_loaded_successor(void) { return WR_LOAD(successor); }

/* wr_successor loads the successor if need be. If it cannot, it reports why and returns NULL. */
const wr_copy *wr_successor(void) {
  pthread_mutex_lock(&load_mutex);
  const char *problem = successor == NULL ? load_successor() : NULL;
  pthread_mutex_unlock(&load_mutex);
  if (problem != NULL) wr_report_in_child("this process is a fork, and", problem);
  return wr_loaded_successor();
}

/* wr_reset_successor_mutex runs in a new child, which may have inherited the mutex locked. */
void wr_reset_successor_mutex(void) { load_mutex = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER; }
