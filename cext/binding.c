/* Binds the main file of an application's connection to its replicated database, which Go opens, and unbinds it at close. */
#include "binding.h"

#include <stddef.h>

#include "atomics.h"
#include "file.h"
#include "fork.h"
#include "go.h"
#include "host.h"
#include "layers.h"
#include "open_files.h"
#include "refusals.h"
#include "registry.h"
#include "sqlite_abi.h"

static int open_connections; /* how many files are bound; atomic */

int wr_any_bound(void) { return WR_LOAD(open_connections) > 0; }

int wr_bind(wr_file *f, int create) {
  f->has_lower_shim = wr_has_lower_shim();
  int rc = wr_check_lower_shim(f);
  if (rc == SQ_OK) rc = WR_GO(walrustOpen((char *)f->name, (char *)wr_options_for(f->name), create, &f->binding));
  if (rc == SQ_OK) {
    f->rewinds = WR_LOAD(f->binding.database->control->rewinds);
    __atomic_add_fetch(&f->binding.database->connections, 1, __ATOMIC_SEQ_CST);
    __atomic_add_fetch(&open_connections, 1, __ATOMIC_SEQ_CST);
    wr_track_file(f);
  }
  return rc;
}

void wr_unbind(wr_file *f) {
  if (!wr_is_application(f)) return;
  wr_untrack_file(f);
  __atomic_sub_fetch(&f->binding.database->connections, 1, __ATOMIC_SEQ_CST);
  __atomic_sub_fetch(&open_connections, 1, __ATOMIC_SEQ_CST);
  if (!wr_forked) WR_GO(walrustClose(f->binding.handle, f->last_commit));
}

/* wr_bind_if_main decides about a file that was opened with no options. ATTACH and VACUUM INTO
 * inherit the VFS, and their files stay plain. Only the connection tells them from a main database
 * whose options are all in the environment, and SQLite names the connection just after the open. */
void wr_bind_if_main(wr_file *f, sq_connection *db) {
  f->undecided = 0;
  /* A build with SQLITE_ENABLE_API_ARMOR gives no name while the connection is still opening. */
  const char *main_name = SQ(db_filename, const char *, sq_connection *, const char *)(db, "main");
  if (main_name != NULL && main_name != f->name) return;
  int rc = wr_bind(f, 0), moved = 0;
  /* SQLite opened the file before the node saw it, and the node moves a damaged file away. */
  if (rc == SQ_OK && f->real->pMethods->xFileControl(f->real, SQ_FCNTL_HAS_MOVED, &moved) == SQ_OK && moved) {
    rc = wr_refuse(f->name, SQ_CANTOPEN, "it was replaced while this connection was opening: open it again");
  }
  f->broken = rc != SQ_OK;
}
