/* Mirrors of the first fields of the control blocks, shm.Node and shm.Database, which document them.
 * Processes of different versions map these, so the order of the fields is fixed. Every access is atomic. */
#ifndef WALRUST_CONTROL_H
#define WALRUST_CONTROL_H

#include <stdint.h>

typedef struct {
  uint64_t epoch;
  int64_t deadline;
  uint64_t draining;
  uint32_t commit_sequence;
} wr_node_control;

typedef struct {
  uint64_t fenced_epoch, commits, committing, sealed, durable, pressure, rewinds, position_verified;
  int64_t hold_until;
  uint64_t fsyncs, following, safe, shows_unsafe, watched, lag;
  uint64_t refused_not_leader, refused_backlog;
} wr_database_control;

void wr_notify(uint32_t *word);

#endif
