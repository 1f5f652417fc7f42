/* Each name that a program registers is SQLite's unix VFS, with its database files sent to
 * the one sqlite3vfs VFS of vfs.go. Registering each name with sqlite3vfs would not do:
 *
 * - It keeps its VFSes in a map with no lock, so a registration during a query can end
 *   the process.
 * - It leaves pMethods set after a failed open. SQLite then closes the file, which
 *   sqlite3vfs takes for the first file that the process opened.
 * - It cannot pass temporary files to SQLite's own VFS. */
#include "named.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* What is needed of sqlite3.h, which go-sqlite3 does not offer to other packages. */
enum { SQLITE_OK = 0, SQLITE_ERROR = 1, SQLITE_NOMEM = 7, SQLITE_ACCESS_EXISTS = 0, SQLITE_OPEN_MAIN_DB = 0x100 };

typedef struct {
  const void *pMethods;
} sqlite3_file;

/* https://sqlite.org/c3ref/vfs.html, up to version 2. */
typedef struct sqlite3_vfs sqlite3_vfs;
struct sqlite3_vfs {
  int iVersion, szOsFile, mxPathname;
  sqlite3_vfs *pNext;
  const char *zName;
  void *pAppData;
  int (*xOpen)(sqlite3_vfs *, const char *, sqlite3_file *, int, int *);
  int (*xDelete)(sqlite3_vfs *, const char *, int);
  int (*xAccess)(sqlite3_vfs *, const char *, int, int *);
  int (*xFullPathname)(sqlite3_vfs *, const char *, int, char *);
  void (*xDlOpen_to_xCurrentTimeInt64[9])(void);
};

sqlite3_vfs *sqlite3_vfs_find(const char *name);
int sqlite3_vfs_register(sqlite3_vfs *vfs, int make_default);
int sqlite3_vfs_unregister(sqlite3_vfs *vfs);

typedef struct {
  sqlite3_vfs base;
  uintptr_t registration;
  char name[];
} named_vfs;

/* Set by the first wr_named_add, before any named_vfs exists. */
static sqlite3_vfs *unix_vfs, *bucket_vfs;

static __thread uintptr_t opening;

uintptr_t wr_named_opening(void) { return opening; }

static int named_open(sqlite3_vfs *vfs, const char *path, sqlite3_file *file, int flags, int *out_flags) {
  if (!(flags & SQLITE_OPEN_MAIN_DB) || path == NULL) return unix_vfs->xOpen(unix_vfs, path, file, flags, out_flags);
  opening = ((named_vfs *)vfs)->registration;
  int rc = bucket_vfs->xOpen(bucket_vfs, path, file, flags, out_flags);
  if (rc != SQLITE_OK) file->pMethods = NULL;
  errno = 0; /* go-sqlite3 would add a stale one to its message */
  return rc;
}

/* SQLite asks whether a journal or a WAL exists, and whether a temporary directory is writable. */
static int named_access(sqlite3_vfs *vfs, const char *path, int flags, int *out) {
  vfs = flags == SQLITE_ACCESS_EXISTS ? bucket_vfs : unix_vfs;
  return vfs->xAccess(vfs, path, flags, out);
}

static int named_full_pathname(sqlite3_vfs *vfs, const char *path, int size, char *out) {
  (void)vfs;
  return bucket_vfs->xFullPathname(bucket_vfs, path, size, out);
}

int wr_named_exists(const char *name) { return sqlite3_vfs_find(name) != NULL; }

int wr_named_add(const char *name, const char *target, uintptr_t registration) {
  if (bucket_vfs == NULL) {
    unix_vfs = sqlite3_vfs_find("unix");
    if (unix_vfs == NULL) return SQLITE_ERROR;
    bucket_vfs = sqlite3_vfs_find(target);
    sqlite3_vfs_unregister(bucket_vfs);
  }
  named_vfs *vfs = malloc(sizeof *vfs + strlen(name) + 1);
  if (vfs == NULL) return SQLITE_NOMEM;
  /* The methods that stay the unix VFS's ignore their first argument. */
  vfs->base = *unix_vfs;
  vfs->base.iVersion = 2;
  if (vfs->base.szOsFile < bucket_vfs->szOsFile) vfs->base.szOsFile = bucket_vfs->szOsFile;
  vfs->base.zName = strcpy(vfs->name, name);
  vfs->base.xOpen = named_open;
  vfs->base.xAccess = named_access;
  vfs->base.xFullPathname = named_full_pathname;
  vfs->registration = registration;
  return sqlite3_vfs_register(&vfs->base, 0);
}
