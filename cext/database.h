/* One replicated database in this process. */
#ifndef WALRUST_DATABASE_H
#define WALRUST_DATABASE_H

#include <stdint.h>

#include "control.h"
#include "sqlite_abi.h"
#include "write_queue.h"

/* A wr_database is never freed: a thread may still use it after its connection has closed. */
typedef struct wr_database {
  struct wr_database *next;
  char *path;
  wr_node_control *node_control;
  wr_database_control *control;
  int stopped, stop_reported; /* atomic: the node has shut down here, and a refused write has said so */
  int connections;            /* atomic: how many of the application's are open */
  wr_write_queue write_queue;
  /* Only private.c writes these, between wr_enter_sqlite and wr_leave_sqlite. */
  sq_connection *private_db;
  sq_file *private_file;
} wr_database;

wr_database *wr_new_database(const char *path, uintptr_t node_control, uintptr_t control);
wr_database *wr_all_databases(void);
int wr_has_connections(const char *path);
void wr_stop(wr_database *d);

#endif
