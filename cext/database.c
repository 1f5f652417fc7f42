/* The list of this process's replicated databases. It only grows, by compare-and-swap, so it needs no mutex. */
#include "database.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "atomics.h"
#include "control.h"

static wr_database *databases;

wr_database *wr_new_database(const char *path, uintptr_t node_control, uintptr_t control) {
  wr_database *d = calloc(1, sizeof *d + strlen(path) + 1);
  if (d == NULL) return NULL;
  d->path = strcpy((char *)(d + 1), path);
  d->node_control = (wr_node_control *)node_control;
  d->control = (wr_database_control *)control;
  pthread_mutex_init(&d->write_queue.mutex, NULL);
  while (!__atomic_compare_exchange_n(&databases, &d->next, d, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST)) {
  }
  return d;
}

/* wr_all_databases returns the newest database. The others follow by next. */
wr_database *wr_all_databases(void) { return WR_LOAD(databases); }

int wr_has_connections(const char *path) {
  for (const wr_database *d = WR_LOAD(databases); d != NULL; d = d->next) {
    if (WR_LOAD(d->connections) > 0 && strcmp(d->path, path) == 0) return 1;
  }
  return 0;
}

/* wr_stop closes the gate for this process's connections to d, for good. */
void wr_stop(wr_database *d) { WR_STORE(d->stopped, 1); }
