/* The entry points that start walrust in a host, and its SQL functions.
 * https://sqlite.org/loadext.html and https://sqlite.org/c3ref/auto_extension.html */
#define _GNU_SOURCE
#include "extension.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "child_errors.h"
#include "fork.h"
#include "go.h"
#include "handoff.h"
#include "host.h"
#include "lifecycle.h"
#include "registry.h"
#include "remote.h"
#include "sqlite_abi.h"
#include "stopping.h"
#include "successor.h"
#include "vfs.h"

/* Older versions recover the wal-index under the locks of a WAL restart. */
#define MIN_SQLITE_VERSION 3034000

/* last_error returns a text that the caller frees. */
static char *last_error(void) {
  if (!wr_forked) return WR_GO(walrustLastError());
  char *text = wr_child_error();
  if (text != NULL) return text;
  const wr_copy *successor = wr_loaded_successor();
  return successor != NULL ? successor->last_error() : strdup("");
}

/* check_options returns what is wrong with the options, or NULL. */
static char *check_options(const char *path, const char *options) {
  if (!wr_forked) return WR_GO(walrustCheck((char *)path, (char *)options));
  const wr_copy *successor = wr_successor();
  return successor != NULL ? successor->check_options(path, options) : last_error();
}

/* shut_down returns what went wrong, or NULL. A child that has opened nothing has no node to stop. */
static char *shut_down(void) {
  if (!wr_forked) return WR_GO(walrustShutdown());
  return wr_loaded_successor() ? wr_loaded_successor()->shut_down() : NULL;
}

static void set_result(sq_context *context, char *text) {
  SQ(result_text, void, sq_context *, const char *, int, void (*)(void *))(context, text, -1, free);
}

static void last_error_function(sq_context *context, int count, sq_value **values) {
  (void)count;
  (void)values;
  set_result(context, last_error());
}

static void shutdown_function(sq_context *context, int count, sq_value **values) {
  (void)count;
  (void)values;
  char *problem = shut_down();
  if (problem != NULL) SQ(result_error, void, sq_context *, const char *, int)(context, problem, -1);
  free(problem);
}

static void register_function(sq_context *context, int count, sq_value **values) {
  (void)count;
  const char *path = SQ(value_text, const char *, sq_value *)(values[0]);
  const char *options = SQ(value_text, const char *, sq_value *)(values[1]);
  int size = wr_default_vfs->mxPathname + 1;
  char *full = calloc(1, (size_t)size), *problem;
  if (path == NULL || options == NULL || path[0] == 0 || strcmp(path, ":memory:") == 0 || strncmp(path, "file:", 5) == 0) {
    problem = strdup("walrust: walrust_register takes the plain path of a file, and options such as 'replica=s3://bucket/prefix'");
  } else if (full == NULL || (wr_default_vfs->xFullPathname(wr_default_vfs, path, size, full) & 0xff) != SQ_OK) {
    problem = strdup("walrust: SQLite cannot resolve that path: check its length and its directories");
  } else {
    problem = check_options(full, options);
    if (problem == NULL) problem = wr_add_registration(full, options);
    if (problem == NULL) {
      wr_intercept_default_vfs();
      set_result(context, full);
      return;
    }
  }
  SQ(result_error, void, sq_context *, const char *, int)(context, problem != NULL ? problem : "walrust: out of memory", -1);
  free(problem);
  free(full);
}

/* Guards start, and so the first writes of wr_api and wr_default_vfs. */
static pthread_mutex_t start_mutex = PTHREAD_MUTEX_INITIALIZER;

/* start registers the VFSes, once. It returns the reason why it cannot, or NULL. */
static const char *start(const sq_function *api) {
  static const sq_function *started_with;
  if (started_with != NULL) {
    return started_with == api ? NULL : "it is already loaded into another copy of SQLite in this process";
  }
  wr_api = api;
  if (SQ(libversion_number, int, void)() < MIN_SQLITE_VERSION) return "it needs SQLite 3.34.0 or later";
  if (api[SQ_API_xthreadsafe] == NULL || SQ(xthreadsafe, int, void)() == 0) return "it needs a SQLite built with thread safety";
  started_with = api;
  if (SQ(vfs_find, sq_vfs *, const char *)("walrust") != NULL) return NULL; /* by another copy of the library */
  wr_default_vfs = SQ(vfs_find, sq_vfs *, const char *)(NULL);
  wr_watch_forks();
  int rc = wr_register_vfs();
  return rc == SQ_OK ? NULL : "SQLite refused its VFS";
}

static void add_function(sq_connection *db, const char *name, int arguments, void (*function)(sq_context *, int, sq_value **)) {
  /* This fails only on a second load, when the connection already has the function. */
  SQ(create_function, int, sq_connection *, const char *, int, int, void *, void (*)(sq_context *, int, sq_value **), void *, void *)
  (db, name, arguments, SQ_UTF8 | SQ_DIRECTONLY, NULL, function, NULL, NULL);
}

/* walrust_auto_init runs for every new connection, as an automatic extension. */
int walrust_auto_init(sq_connection *db, char **error, const sq_function *api) {
  const char *problem = NULL;
  if (!wr_forked) { /* in a child walrust has already started, and the mutex may have been inherited locked */
    pthread_mutex_lock(&start_mutex);
    problem = start(api);
    pthread_mutex_unlock(&start_mutex);
  }
  if (problem != NULL) {
    *error = ((char *(*)(const char *, ...))api[SQ_API_mprintf])("walrust cannot start: %s", problem);
    return SQ_ERROR;
  }
  if (wr_default_vfs != NULL) {
    add_function(db, "walrust_last_error", 0, last_error_function);
    add_function(db, "walrust_register", 2, register_function);
    add_function(db, "walrust_shutdown", 0, shutdown_function);
  }
  return SQ_OK;
}

/* start_as_successor starts this copy in a forked child. SQLite goes on calling the older copy, which forwards to this one. */
static int start_as_successor(wr_handoff *handoff) {
  static const wr_copy self = {wr_vfs_open, wr_vfs_sleep, last_error, check_options, wr_remote_open,
                               wr_vfs_delete, &wr_host_signal_calls, shut_down};
  wr_api = handoff->api;
  wr_default_vfs = handoff->default_vfs;
  wr_registered = handoff->registered;
  wr_keep_library(&handoff->library);
  wr_watch_forks();
  wr_flush_at_exit();
  handoff->copy = &self;
  return SQ_OK;
}

/* pin keeps the library that holds an address loaded for good. The node's threads and the
 * flush at exit call into SQLite, which a host such as php-fpm unloads before it exits. */
static void pin(const void *address) {
  Dl_info object;
  if (!dladdr(address, &object)) return;
  void *pinned = dlopen(object.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
  /* dlopen fails for the program itself, which is never unloaded. dlerror clears that failure. */
  if (pinned == NULL) dlerror();
}

/* wr_load starts walrust as a loadable extension. Only successor.c passes no connection, and api is then a wr_handoff. */
int wr_load(sq_connection *db, char **error, const sq_function *api) {
  if (db == NULL && error == NULL) return start_as_successor((wr_handoff *)api);
  int rc = walrust_auto_init(db, error, api);
  if (rc == SQ_OK) rc = SQ(auto_extension, int, sq_function)((sq_function)walrust_auto_init);
  if (rc != SQ_OK) return rc;
  pin(api);
  if (wr_default_vfs != NULL) pin((const void *)wr_default_vfs->xOpen);
  wr_keep_library(NULL);
  wr_flush_at_exit();
  return SQ_OK_LOAD_PERMANENTLY;
}
