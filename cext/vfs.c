/* The "walrust" VFS, which wraps the files of the default VFS, and "walrust-registered", which
 * does so only for registered paths.
 * https://sqlite.org/c3ref/vfs.html and https://sqlite.org/c3ref/vfs_find.html */
#include "vfs.h"

#include <errno.h>
#include <string.h>

#include "binding.h"
#include "child_errors.h"
#include "database.h"
#include "file.h"
#include "first_transaction.h"
#include "fork.h"
#include "handoff.h"
#include "host.h"
#include "main_file.h"
#include "open_files.h"
#include "private.h"
#include "registry.h"
#include "remote.h"
#include "sqlite_abi.h"
#include "successor.h"
#include "superjournal.h"
#include "wal.h"
#include "write_queue.h"

static int open_in_child(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags, int is_main) {
  const wr_copy *successor = wr_loaded_successor();
  if (is_main) {
    file->pMethods = NULL;
    if (wr_has_connections(name)) return wr_refuse_inherited(name);
    successor = wr_successor();
    if (successor == NULL) return SQ_CANTOPEN;
    wr_clear_child_error();
  }
  return successor != NULL ? successor->open(vfs, name, file, flags, out_flags) : wr_default_vfs->xOpen(wr_default_vfs, name, file, flags, out_flags);
}

/* wr_vfs_open is xOpen. It wraps every main file, and the WAL and journal of a replicated one. */
int wr_vfs_open(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags) {
  int is_main = (flags & SQ_OPEN_MAIN_DB) && name != NULL;
  if (wr_forked) return open_in_child(vfs, name, file, flags, out_flags, is_main);
  if (flags & SQ_OPEN_SUPER_JOURNAL) wr_record_super_journal(name);
  wr_file *main_file = (flags & (SQ_OPEN_WAL | SQ_OPEN_MAIN_JOURNAL)) ? wr_main_file_of(name) : NULL;
  if (!is_main && main_file == NULL) return wr_default_vfs->xOpen(wr_default_vfs, name, file, flags, out_flags);

  wr_file *f = (wr_file *)file;
  memset(f, 0, sizeof *f + sizeof(sq_file));
  f->real = (sq_file *)(f + 1);
  f->name = name;
  f->main = main_file;
  if (main_file != NULL && main_file->lock_dropped) return SQ_CANTOPEN;
  if (is_main && wr_connecting != NULL) {
    f->binding.database = wr_connecting;
    wr_connecting = NULL;
  } else if (is_main && !wr_uri_asks_for_replication(name) && wr_options_for(name) == NULL && wr_any_bound()) {
    f->undecided = 1;
  } else if (is_main) {
    int rc = wr_bind(f, flags & SQ_OPEN_CREATE);
    errno = 0; /* drivers would add a stale one to their message */
    if (rc != SQ_OK) return rc;
  }

  int rc = wr_default_vfs->xOpen(wr_default_vfs, name, f->real, flags, out_flags);
  if (rc == SQ_OK && is_main && (f->real->pMethods->iVersion < 3 || f->real->pMethods->xShmMap == NULL)) {
    wr_log("walrust: the default VFS has no shared memory for the WAL: make the unix VFS the default");
    rc = SQ_CANTOPEN;
  }
  if (rc == SQ_OK && (flags & SQ_OPEN_WAL)) rc = wr_open_wal(f);
  if (rc != SQ_OK) {
    if (f->real->pMethods != NULL) f->real->pMethods->xClose(f->real);
    wr_unbind(f);
    return rc;
  }
  f->base.pMethods = is_main ? &wr_main_methods : (flags & SQ_OPEN_WAL) ? &wr_wal_methods : &wr_journal_methods;
  return SQ_OK;
}

static int open_if_registered(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags) {
  if ((flags & SQ_OPEN_MAIN_DB) && (name == NULL || wr_options_for(name) == NULL)) {
    return wr_default_vfs->xOpen(wr_default_vfs, name, file, flags, out_flags);
  }
  return wr_vfs_open(vfs, name, file, flags, out_flags);
}

/* wr_vfs_sleep is xSleep, in which a busy handler waits for the write queue. */
int wr_vfs_sleep(sq_vfs *vfs, int microseconds) {
  if (wr_forked && wr_loaded_successor() != NULL) return wr_loaded_successor()->sleep(vfs, microseconds);
  /* The host's own sqlite3_sleep comes to the default VFS too, and cannot be told from a busy handler's sleep. */
  if (vfs == SQ(vfs_find, sq_vfs *, const char *)(NULL)) wr_queue_ignore_next_sleep();
  int has_slept = wr_queue_sleep(microseconds);
  return has_slept ? microseconds : wr_default_vfs->xSleep(wr_default_vfs, microseconds);
}

/* wr_vfs_delete is xDelete, in which a commit with a super-journal waits for durability. */
int wr_vfs_delete(sq_vfs *vfs, const char *name, int sync) {
  if (wr_forked && wr_loaded_successor() != NULL) return wr_loaded_successor()->delete_file(vfs, name, sync);
  int rc = wr_default_vfs->xDelete(wr_default_vfs, name, sync);
  return rc == SQ_OK && !wr_forked ? wr_await_after_delete(name) : rc;
}

#define FORWARD_TO_DEFAULT(result, method, parameters, ...) \
  static result vfs_##method parameters { \
    (void)vfs; \
    return wr_default_vfs->method(wr_default_vfs, __VA_ARGS__); \
  }

FORWARD_TO_DEFAULT(int, xAccess, (sq_vfs * vfs, const char *name, int flags, int *out), name, flags, out)
FORWARD_TO_DEFAULT(int, xFullPathname, (sq_vfs * vfs, const char *name, int size, char *out), name, size, out)
FORWARD_TO_DEFAULT(void *, xDlOpen, (sq_vfs * vfs, const char *name), name)
FORWARD_TO_DEFAULT(void, xDlError, (sq_vfs * vfs, int size, char *out), size, out)
FORWARD_TO_DEFAULT(sq_function, xDlSym, (sq_vfs * vfs, void *library, const char *name), library, name)
FORWARD_TO_DEFAULT(void, xDlClose, (sq_vfs * vfs, void *library), library)
FORWARD_TO_DEFAULT(int, xRandomness, (sq_vfs * vfs, int size, char *out), size, out)
FORWARD_TO_DEFAULT(int, xCurrentTime, (sq_vfs * vfs, double *out), out)
FORWARD_TO_DEFAULT(int, xGetLastError, (sq_vfs * vfs, int size, char *out), size, out)
FORWARD_TO_DEFAULT(int, xCurrentTimeInt64, (sq_vfs * vfs, sq_int64 *out), out)

static sq_vfs registered_vfs;
static sq_vfs walrust_vfs = {
    .iVersion = 2,
    .zName = "walrust",
    .xOpen = wr_vfs_open,
    .xDelete = wr_vfs_delete,
    .xAccess = vfs_xAccess,
    .xFullPathname = vfs_xFullPathname,
    .xDlOpen = vfs_xDlOpen,
    .xDlError = vfs_xDlError,
    .xDlSym = vfs_xDlSym,
    .xDlClose = vfs_xDlClose,
    .xRandomness = vfs_xRandomness,
    .xSleep = wr_vfs_sleep,
    .xCurrentTime = vfs_xCurrentTime,
    .xGetLastError = vfs_xGetLastError,
    .xCurrentTimeInt64 = vfs_xCurrentTimeInt64,
};

int wr_register_vfs(void) {
  walrust_vfs.szOsFile = (int)sizeof(wr_file) + wr_default_vfs->szOsFile;
  walrust_vfs.mxPathname = wr_default_vfs->mxPathname;
  if (wr_default_vfs->iVersion < 2 || wr_default_vfs->xCurrentTimeInt64 == NULL) walrust_vfs.iVersion = 1;
  registered_vfs = walrust_vfs;
  registered_vfs.zName = "walrust-registered";
  registered_vfs.xOpen = open_if_registered;
  int rc = wr_register_remote(&walrust_vfs);
  return rc == SQ_OK ? SQ(vfs_register, int, sq_vfs *, int)(&walrust_vfs, 0) : rc;
}

/* wr_intercept_default_vfs makes "walrust-registered" the default VFS. Files that are not
 * registered pass through it unwrapped. */
void wr_intercept_default_vfs(void) { SQ(vfs_register, int, sq_vfs *, int)(&registered_vfs, 1); }
