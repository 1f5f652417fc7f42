/* Refuses an operation and reports the reason, since SQLite passes on only a result code. */
#include "refusals.h"

#include <stdio.h>

#include "fork.h"
#include "go.h"
#include "sqlite_abi.h"

/* wr_refuse reports why an operation on a file fails, and returns rc. */
int wr_refuse(const char *path, int rc, const char *reason) {
  char message[1024];
  snprintf(message, sizeof message, "%.600s: %s", path, reason);
  WR_GO(walrustReport(message));
  return rc;
}

/* wr_refuse_exclusive is for a connection that has kept its lock after the first transaction.
 * A pager that inherited locking_mode=EXCLUSIVE through ATTACH never unlocks. It would go on
 * writing the file directly, with no WAL, no gate and no lock. */
int wr_refuse_exclusive(void) {
  if (!wr_forked) WR_GO(walrustReport("a database cannot be attached under locking_mode=EXCLUSIVE: set it to NORMAL, and attach again"));
  return SQ_CANTOPEN;
}
