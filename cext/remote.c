/* The "walrust-remote" VFS: a read-only file whose pages come from the bucket.
 * SQLite sees a database with a rollback journal, so a transaction lasts from its
 * shared lock to its unlock.
 * https://sqlite.org/c3ref/vfs.html and https://sqlite.org/c3ref/io_methods.html */
#include "remote.h"

#include <errno.h>
#include <stdint.h>
#include <string.h>
#include <strings.h>

#include "atomics.h"
#include "child_errors.h"
#include "file.h"
#include "fork.h"
#include "go.h"
#include "handoff.h"
#include "host.h"
#include "sqlite_abi.h"
#include "successor.h"

typedef struct {
  sq_file base;
  const char *name;
  uintptr_t handle;
  int locked;
} remote_file;

_Static_assert(sizeof(remote_file) <= sizeof(wr_file), "the two VFSes have one szOsFile");

enum { SECTOR_BYTES = 4096 };

static int open_files; /* atomic */

static int remote_close(sq_file *file) {
  __atomic_sub_fetch(&open_files, 1, __ATOMIC_SEQ_CST);
  if (!wr_forked) WR_GO(walrustRemoteClose(((remote_file *)file)->handle));
  return SQ_OK;
}

static int remote_read(sq_file *file, void *buffer, int size, sq_int64 offset) {
  remote_file *f = (remote_file *)file;
  return wr_forked ? wr_refuse_inherited(f->name) : WR_GO(walrustRemoteRead(f->handle, buffer, size, offset));
}

static int remote_size(sq_file *file, sq_int64 *size) {
  remote_file *f = (remote_file *)file;
  return wr_forked ? wr_refuse_inherited(f->name) : WR_GO(walrustRemoteSize(f->handle, size));
}

static int remote_lock(sq_file *file, int level) {
  remote_file *f = (remote_file *)file;
  if (level > SQ_LOCK_SHARED) return SQ_READONLY;
  if (wr_forked) return wr_refuse_inherited(f->name);
  int rc = f->locked ? SQ_OK : WR_GO(walrustRemoteBegin(f->handle));
  f->locked = rc == SQ_OK;
  return rc;
}

static int remote_unlock(sq_file *file, int level) {
  if (level < SQ_LOCK_SHARED) ((remote_file *)file)->locked = 0;
  return SQ_OK;
}

/* A journal at this path belongs to a local file of the same name. SQLite leaves
 * it alone if it believes that a writer is at work. */
static int remote_check_reserved(sq_file *file, int *out) {
  *out = 1;
  return SQ_OK;
}

static int remote_control(sq_file *file, int operation, void *argument) {
  remote_file *f = (remote_file *)file;
  char **pragma = argument;
  if (operation != SQ_FCNTL_PRAGMA || strncasecmp(pragma[1], "walrust_", 8) != 0) return SQ_NOTFOUND;
  return wr_forked ? wr_refuse_inherited(f->name) : WR_GO(walrustRemotePragma(f->handle, pragma[1], f->locked, &pragma[0]));
}

static int remote_write(sq_file *file, const void *buffer, int size, sq_int64 offset) { return SQ_READONLY; }
static int remote_truncate(sq_file *file, sq_int64 size) { return SQ_READONLY; }
static int remote_sync(sq_file *file, int flags) { return SQ_OK; }
static int remote_sector_size(sq_file *file) { return SECTOR_BYTES; }
static int remote_characteristics(sq_file *file) { return 0; }

static const sq_io_methods remote_methods = {
    .iVersion = 1,
    .xClose = remote_close,
    .xRead = remote_read,
    .xWrite = remote_write,
    .xTruncate = remote_truncate,
    .xSync = remote_sync,
    .xFileSize = remote_size,
    .xLock = remote_lock,
    .xUnlock = remote_unlock,
    .xCheckReservedLock = remote_check_reserved,
    .xFileControl = remote_control,
    .xSectorSize = remote_sector_size,
    .xDeviceCharacteristics = remote_characteristics,
};

int wr_remote_open(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags) {
  if (!(flags & SQ_OPEN_MAIN_DB) || name == NULL) return wr_default_vfs->xOpen(wr_default_vfs, name, file, flags, out_flags);
  file->pMethods = NULL;
  if (wr_forked) {
    const wr_copy *successor = wr_successor();
    if (successor == NULL) return SQ_CANTOPEN;
    wr_clear_child_error();
    return successor->open_remote(vfs, name, file, flags, out_flags);
  }
  /* ATTACH and VACUUM INTO inherit the VFS, and a file that they name with no options is a plain one. */
  int is_remote = wr_uri_asks_for_replication(name);
  if (!is_remote && WR_LOAD(open_files) > 0) return wr_default_vfs->xOpen(wr_default_vfs, name, file, flags, out_flags);

  remote_file *f = (remote_file *)file;
  *f = (remote_file){.name = name};
  int rc = WR_GO(walrustRemoteOpen((char *)name, is_remote, &f->handle));
  errno = 0; /* drivers would add a stale one to their message */
  if (rc != SQ_OK) return rc;
  __atomic_add_fetch(&open_files, 1, __ATOMIC_SEQ_CST);
  if (out_flags != NULL) *out_flags = (flags & ~(SQ_OPEN_READWRITE | SQ_OPEN_CREATE)) | SQ_OPEN_READONLY;
  f->base.pMethods = &remote_methods;
  return SQ_OK;
}

/* remote_access hides the WAL of a local file of the same name, which SQLite would try to open. */
static int remote_access(sq_vfs *vfs, const char *name, int flags, int *out) {
  const char *suffix = strrchr(name, '-');
  if (flags == SQ_ACCESS_EXISTS && suffix != NULL && strcmp(suffix, "-wal") == 0 && wr_uri_asks_for_replication(name)) {
    *out = 0;
    return SQ_OK;
  }
  return wr_default_vfs->xAccess(wr_default_vfs, name, flags, out);
}

/* wr_register_remote registers the VFS. It copies from model the methods that it does not replace. */
int wr_register_remote(const sq_vfs *model) {
  static sq_vfs remote_vfs;
  remote_vfs = *model;
  remote_vfs.zName = "walrust-remote";
  remote_vfs.xOpen = wr_remote_open;
  remote_vfs.xAccess = remote_access;
  return SQ(vfs_register, int, sq_vfs *, int)(&remote_vfs, 0);
}
