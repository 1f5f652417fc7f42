/* Starts walrust on the SQLite that go-sqlite3 links. */
#include <stddef.h>

#include "../cext/extension.h"
#include "../cext/sqlite_abi.h"

/* Every SQ_API_ slot, with the name of its function after "sqlite3_". A test checks that none is missing. */
#define EACH_FUNCTION(X) \
  X(close, close) \
  X(create_function, create_function) \
  X(errmsg, errmsg) \
  X(exec, exec) \
  X(libversion, libversion) \
  X(libversion_number, libversion_number) \
  X(mprintf, mprintf) \
  X(result_error, result_error) \
  X(result_text, result_text) \
  X(set_authorizer, set_authorizer) \
  X(value_text, value_text) \
  X(open_v2, open_v2) \
  X(vfs_find, vfs_find) \
  X(vfs_register, vfs_register) \
  X(xthreadsafe, threadsafe) \
  X(db_config, db_config) \
  X(log, log) \
  X(db_filename, db_filename) \
  X(db_release_memory, db_release_memory) \
  X(auto_extension, auto_extension) \
  X(uri_key, uri_key) \
  X(filename_journal, filename_journal) \
  X(filename_wal, filename_wal) \
  X(txn_state, txn_state) \
  X(db_name, db_name)

/* Only their addresses are taken here. The shim casts each to its real type. */
#define DECLARE(slot, name) void sqlite3_##name(void);
EACH_FUNCTION(DECLARE)

/* With the tag libsqlite3, the system's SQLite may be too old to have this function. The shim checks the version. */
#pragma weak sqlite3_db_name

#define ENTRY(slot, name) [SQ_API_##slot] = sqlite3_##name,
static const sq_function linked[] = {EACH_FUNCTION(ENTRY)};

/* With the build tag sqlite_omit_load_extension, SQLite has no table of its functions to pass. */
static int start(sq_connection *db, char **error, const sq_function *api) {
  return walrust_auto_init(db, error, api != NULL ? api : linked);
}

/* wr_install has SQLite call start for every new connection. */
int wr_install(void) { return ((int (*)(sq_function))linked[SQ_API_auto_extension])((sq_function)start); }
