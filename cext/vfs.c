/* The "walrust" VFS: registration, and opening files over the default VFS. */
#include <stdlib.h>
#include <string.h>

#include "_cgo_export.h"
#include "shim.h"

/* Older versions recover the wal-index under the locks of a WAL restart. */
#define OLDEST_SQLITE 3034000

const sq_function *wr_api;
sq_vfs *wr_default_vfs;
__thread wr_database *wr_connecting;

static int open_connections;

static int bind_file(wr_file *f) {
  if (wr_forked) {
    wr_log("walrust: this process was forked after walrust was loaded: load it after the fork");
    return SQ_CANTOPEN;
  }
  int rc = walrustOpen((char *)f->name, &f->bound);
  if (rc == SQ_OK) {
    f->rewinds = WR_LOAD(f->bound.database->board->rewinds);
    __atomic_add_fetch(&open_connections, 1, __ATOMIC_SEQ_CST);
  }
  return rc;
}

void wr_release(wr_file *f) {
  if (wr_is_user(f) && !wr_forked) {
    __atomic_sub_fetch(&open_connections, 1, __ATOMIC_SEQ_CST);
    walrustClose(f->bound.handle);
  }
}

/* ATTACH and VACUUM INTO inherit the VFS, and their files stay plain. Only the
 * connection tells them from a main database whose options are all in the
 * environment, and SQLite names the connection just after the open. */
void wr_decide(wr_file *f, sq_connection *db) {
  f->undecided = 0;
  if (SQ(db_filename, const char *, sq_connection *, const char *)(db, "main") == NULL) {
    f->broken = bind_file(f) != SQ_OK;
  }
}

static int vfs_open(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags) {
  (void)vfs;
  wr_file *main_file = NULL;
  if (flags & SQ_OPEN_WAL) {
    main_file = (wr_file *)SQ(database_file_object, sq_file *, const char *)(name);
  }
  int is_main = (flags & SQ_OPEN_MAIN_DB) && name != NULL;
  if (!is_main && (main_file == NULL || main_file->base.pMethods != &wr_main_methods || !wr_is_user(main_file))) {
    return wr_default_vfs->xOpen(wr_default_vfs, name, file, flags, out_flags);
  }

  wr_file *f = (wr_file *)file;
  memset(f, 0, sizeof *f + sizeof(sq_file));
  f->real = (sq_file *)(f + 1);
  f->name = name;
  f->main = main_file;
  if (is_main && wr_connecting != NULL) {
    f->bound.database = wr_connecting;
    wr_connecting = NULL;
  } else if (is_main && wr_uri_key(name, 0) == NULL && WR_LOAD(open_connections) > 0) {
    f->undecided = 1;
  } else if (is_main) {
    int rc = bind_file(f);
    if (rc != SQ_OK) return rc;
  }

  int rc = wr_default_vfs->xOpen(wr_default_vfs, name, f->real, flags, out_flags);
  if (rc == SQ_OK && is_main && (f->real->pMethods->iVersion < 3 || f->real->pMethods->xShmMap == NULL)) {
    wr_log("walrust: the default VFS has no shared memory for the WAL: make the unix VFS the default");
    rc = SQ_CANTOPEN;
  }
  if (rc != SQ_OK) {
    if (f->real->pMethods != NULL) f->real->pMethods->xClose(f->real);
    wr_release(f);
    return rc;
  }
  f->base.pMethods = is_main ? &wr_main_methods : &wr_wal_methods;
  return SQ_OK;
}

static int vfs_sleep(sq_vfs *vfs, int microseconds) {
  (void)vfs;
  return wr_turn_sleep(microseconds) ? microseconds : wr_default_vfs->xSleep(wr_default_vfs, microseconds);
}

#define FORWARD(result, method, parameters, ...)                 \
  static result vfs_##method parameters {                        \
    (void)vfs;                                                   \
    return wr_default_vfs->method(wr_default_vfs, __VA_ARGS__); \
  }

FORWARD(int, xDelete, (sq_vfs * vfs, const char *name, int sync), name, sync)
FORWARD(int, xAccess, (sq_vfs * vfs, const char *name, int flags, int *out), name, flags, out)
FORWARD(int, xFullPathname, (sq_vfs * vfs, const char *name, int size, char *out), name, size, out)
FORWARD(void *, xDlOpen, (sq_vfs * vfs, const char *name), name)
FORWARD(void, xDlError, (sq_vfs * vfs, int size, char *out), size, out)
FORWARD(sq_function, xDlSym, (sq_vfs * vfs, void *library, const char *name), library, name)
FORWARD(void, xDlClose, (sq_vfs * vfs, void *library), library)
FORWARD(int, xRandomness, (sq_vfs * vfs, int size, char *out), size, out)
FORWARD(int, xCurrentTime, (sq_vfs * vfs, double *out), out)
FORWARD(int, xGetLastError, (sq_vfs * vfs, int size, char *out), size, out)
FORWARD(int, xCurrentTimeInt64, (sq_vfs * vfs, sq_int64 *out), out)

static sq_vfs walrust_vfs = {
    .iVersion = 2,
    .zName = "walrust",
    .xOpen = vfs_open,
    .xDelete = vfs_xDelete,
    .xAccess = vfs_xAccess,
    .xFullPathname = vfs_xFullPathname,
    .xDlOpen = vfs_xDlOpen,
    .xDlError = vfs_xDlError,
    .xDlSym = vfs_xDlSym,
    .xDlClose = vfs_xDlClose,
    .xRandomness = vfs_xRandomness,
    .xSleep = vfs_sleep,
    .xCurrentTime = vfs_xCurrentTime,
    .xGetLastError = vfs_xGetLastError,
    .xCurrentTimeInt64 = vfs_xCurrentTimeInt64,
};

static void last_error_function(sq_context *context, int count, sq_value **values) {
  (void)count;
  (void)values;
  char *text = wr_forked ? strdup("this process was forked after walrust was loaded") : walrustLastError();
  SQ(result_text, void, sq_context *, const char *, int, void (*)(void *))(context, text, -1, free);
}

static const char *register_vfs(const sq_function *api) {
  static const sq_function *registered_with;
  if (registered_with != NULL) {
    return registered_with == api ? NULL : "it is already loaded into another copy of SQLite in this process";
  }
  wr_api = api;
  if (SQ(libversion_number, int, void)() < OLDEST_SQLITE) return "it needs SQLite 3.34.0 or later";
  if (api[SQ_API_xthreadsafe] == NULL || SQ(xthreadsafe, int, void)() == 0) return "it needs a SQLite built with thread safety";
  registered_with = api;
  if (SQ(vfs_find, sq_vfs *, const char *)(walrust_vfs.zName) != NULL) return NULL; /* by another copy of the library */
  wr_default_vfs = SQ(vfs_find, sq_vfs *, const char *)(NULL);
  walrust_vfs.szOsFile = (int)sizeof(wr_file) + wr_default_vfs->szOsFile;
  walrust_vfs.mxPathname = wr_default_vfs->mxPathname;
  if (wr_default_vfs->iVersion < 2 || wr_default_vfs->xCurrentTimeInt64 == NULL) walrust_vfs.iVersion = 1;
  wr_watch_forks();
  return SQ(vfs_register, int, sq_vfs *, int)(&walrust_vfs, 0) == SQ_OK ? NULL : "SQLite refused its VFS";
}

/* walrust_auto_init runs for every new connection, as an automatic extension. */
int walrust_auto_init(sq_connection *db, char **error, const sq_function *api) {
  static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  if (wr_forked) return SQ_OK;
  pthread_mutex_lock(&mutex);
  const char *problem = register_vfs(api);
  pthread_mutex_unlock(&mutex);
  if (problem != NULL) {
    *error = ((char *(*)(const char *, ...))api[SQ_API_mprintf])("walrust cannot start: %s", problem);
    return SQ_ERROR;
  }
  /* This fails only on a second load, when the connection has the function. */
  if (wr_default_vfs != NULL) {
    SQ(create_function, int, sq_connection *, const char *, int, int, void *, void (*)(sq_context *, int, sq_value **), void *, void *)
    (db, "walrust_last_error", 0, SQ_UTF8, NULL, last_error_function, NULL, NULL);
  }
  return SQ_OK;
}

/* wr_load starts walrust as a loadable extension. */
int wr_load(sq_connection *db, char **error, const sq_function *api) {
  int rc = walrust_auto_init(db, error, api);
  if (rc == SQ_OK) rc = SQ(auto_extension, int, sq_function)((sq_function)walrust_auto_init);
  if (rc != SQ_OK) return rc;
  wr_flush_at_exit();
  return SQ_OK_LOAD_PERMANENTLY;
}
