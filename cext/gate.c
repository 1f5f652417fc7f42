/* The commit gate, and the waits for durability. An async commit only reads a few words of
 * the control blocks here.
 *
 * The gate is open under epoch E when all of these hold:
 *   - the database's fenced_epoch is E, which is not 0: the fence of E is in the log;
 *   - the node's epoch is E, and the clock is before the node's deadline;
 *   - the node is not draining;
 *   - this process has not shut walrust down, and is not a forked child.
 *
 * A transaction passes it twice: before the write lock, and before its commit frame is written.
 * It commits only if the gate is open under the same epoch both times. At either pass it waits,
 * in its busy handler, if the gate is about to open. */
#include "gate.h"

#include <stddef.h>
#include <stdint.h>

#include "atomics.h"
#include "control.h"
#include "database.h"
#include "file.h"
#include "fork.h"
#include "go.h"
#include "process.h"
#include "refusals.h"
#include "sqlite_abi.h"
#include "stopping.h"
#include "write_queue.h"

enum {
  /* Pressure is the backlog in thousandths of its bound. Writers are slowed above SLOW_PRESSURE, and refused at FULL_PRESSURE. */
  SLOW_PRESSURE = 750,
  FULL_PRESSURE = 1000,
  MAX_SLOWDOWN_MS = 20,
  /* A batch has 2^20 TXIDs, one for each commit. */
  MAX_UNSEALED_COMMITS = 1000000,
  /* The longest that one read waits on hold_until. */
  MAX_HOLD_MS = 1000,
  /* How often a write looks at the gate once its busy handler has given up. */
  OVERTIME_CHECK_MS = 5
};

/* held_epoch returns the epoch under which the node leads this database now, or 0. */
static uint64_t held_epoch(const wr_database *d) {
  uint64_t epoch = WR_LOAD(d->control->fenced_epoch);
  return epoch == WR_LOAD(d->node_control->epoch) && wr_now_ns() < WR_LOAD(d->node_control->deadline) ? epoch : 0;
}

/* wr_gate returns the epoch under which a commit may pass now, or 0. */
uint64_t wr_gate(const wr_database *d) {
  return wr_forked || WR_LOAD(d->stopped) || WR_LOAD(d->node_control->draining) ? 0 : held_epoch(d);
}

/* claim_in returns how soon the node will claim the lease, 0 if it is past that, or -1 if the gate is not
 * about to open. epoch, unless 0, is the only one that is of use. */
static int64_t claim_in(const wr_file *f, uint64_t epoch) {
  const wr_database *d = f->binding.database;
  if (wr_forked || WR_LOAD(d->stopped) || (epoch != 0 && WR_LOAD(d->node_control->epoch) != epoch)) return -1;
  return WR_GO(walrustExpectToLead(f->binding.handle));
}

static int run_busy_handler(const wr_file *f) {
  wr_queue_ignore_next_sleep();
  return f->busy_handler.call != NULL && f->busy_handler.call(f->busy_handler.argument);
}

/* await_gate is wr_gate for a connection that has found the gate shut. It waits while the gate is about
 * to open, for as long as the busy handler allows.
 *
 * The usual busy timeout and the default TTL are both 5 s, so a node that starts as its leader dies would
 * miss by the length of its takeover. A write that has been waiting for a lease to run out therefore gets a
 * quarter more than its handler gave, if the claim falls within that. */
static uint64_t await_gate(const wr_file *f, uint64_t epoch) {
  const wr_database *d = f->binding.database;
  int64_t began = wr_now_ns(), left = claim_in(f, epoch);
  int waits_for_expiry = left > 0;
  while (left >= 0 && wr_gate(d) == 0 && run_busy_handler(f)) left = claim_in(f, epoch);
  int64_t now = wr_now_ns(), give_up = now + (now - began) / 4;
  while (waits_for_expiry && left >= 0 && wr_now_ns() + left < give_up && wr_gate(d) == 0) {
    wr_sleep_ns(OVERTIME_CHECK_MS * WR_MILLISECOND);
    left = claim_in(f, epoch);
  }
  return wr_gate(d);
}

/* refuse counts a refused write, and returns rc. */
static int refuse(wr_database_control *control, int rc) {
  __atomic_add_fetch(rc == SQ_READONLY ? &control->refused_not_leader : &control->refused_backlog, 1, __ATOMIC_RELAXED);
  return rc;
}

/* report_shutdown explains the first write that a shutdown refuses, unless a signal is ending the process. */
static void report_shutdown(const wr_file *f) {
  wr_database *d = f->binding.database;
  if (wr_forked || !WR_LOAD(d->stopped) || wr_is_stopping()) return;
  int was_reported = __atomic_exchange_n(&d->stop_reported, 1, __ATOMIC_SEQ_CST);
  if (was_reported) return;
  wr_refuse(f->name, SQ_READONLY, "a write was refused, because walrust has been shut down in this process: open the database again");
}

/* wr_admit is the first pass of the gate, before the write lock. It also slows or refuses a writer when the backlog is large. */
int wr_admit(wr_file *f) {
  wr_database_control *control = f->binding.database->control;
  f->epoch = wr_gate(f->binding.database);
  if (f->epoch == 0) f->epoch = await_gate(f, 0);
  if (f->epoch == 0) {
    report_shutdown(f);
    return refuse(control, SQ_READONLY);
  }
  uint64_t pressure = WR_LOAD(control->pressure), sealed = WR_LOAD(control->sealed);
  if (pressure >= FULL_PRESSURE || WR_LOAD(control->commits) - sealed >= MAX_UNSEALED_COMMITS) return refuse(control, SQ_BUSY);
  if (WR_LOAD(control->lag) > pressure) pressure = WR_LOAD(control->lag);
  if (pressure > SLOW_PRESSURE) {
    wr_sleep_ns((int64_t)(pressure - SLOW_PRESSURE) * MAX_SLOWDOWN_MS * WR_MILLISECOND / (FULL_PRESSURE - SLOW_PRESSURE));
  }
  return SQ_OK;
}

/* try_commit sets committing, and leaves it set if the gate is open under the transaction's epoch. */
static int try_commit(wr_file *f) {
  wr_database_control *control = f->binding.database->control;
  /* committing is set before the gate is read, so that whoever closes the gate and then
   * finds committing clear has seen the last commit. If it is set already, a process
   * died while committing, and that commit is counted now. */
  if (WR_LOAD(control->committing)) __atomic_add_fetch(&control->commits, 1, __ATOMIC_SEQ_CST);
  WR_STORE(control->committing, 1);
  f->committing = f->epoch != 0 && wr_gate(f->binding.database) == f->epoch;
  if (!f->committing) WR_STORE(control->committing, 0);
  return f->committing;
}

/* wr_begin_commit is the second pass of the gate. It is made once for a transaction: when
 * the commit frame is on disk, recovery may find it whatever SQLite is told. */
int wr_begin_commit(wr_file *f) {
  if (f->committing || try_commit(f)) return SQ_OK;
  /* A process that was frozen in mid-transaction can still renew its lease. */
  if (f->epoch != 0 && await_gate(f, f->epoch) == f->epoch && try_commit(f)) return SQ_OK;
  return refuse(f->binding.database->control, SQ_READONLY);
}

/* wr_end_commit counts a commit just before the write lock is dropped, and records the serial to wait for. */
void wr_end_commit(wr_file *f) {
  wr_database_control *control = f->binding.database->control;
  if (f->committing) {
    f->last_commit = __atomic_add_fetch(&control->commits, 1, __ATOMIC_SEQ_CST);
    f->last_commit_rewinds = WR_LOAD(control->rewinds);
    WR_STORE(control->committing, 0);
    f->has_written = 1;
    if (f->wrote_cookie) f->cookie_bias = 0;
  }
  f->committing = f->wrote_cookie = 0;
  if (f->binding.durability != WR_ASYNC) WR_STORE(f->committer, NULL);
  f->epoch = 0;
  /* A transaction that changed nothing waits too. It may rest on commits that are
   * not durable yet, as INSERT OR IGNORE does. */
  f->serial = WR_LOAD(control->commits);
  f->serial_rewinds = WR_LOAD(control->rewinds);
}

/* wr_announce_commit wakes the process that runs the database, if that is waiting for a commit to stream to followers. */
void wr_announce_commit(const wr_database *d) {
  if (!WR_LOAD(d->control->watched)) return;
  uint64_t was_watched = __atomic_exchange_n(&d->control->watched, 0, __ATOMIC_SEQ_CST);
  if (was_watched) wr_notify(&d->node_control->commit_sequence);
}

/* wr_await_commit waits until the transaction meets the connection's durability option, after
 * the write lock has been dropped. */
int wr_await_commit(wr_file *f) {
  uint64_t serial = f->serial;
  f->serial = 0;
  if (f->binding.durability == WR_ASYNC || serial == 0) return SQ_OK;
  return wr_forked ? SQ_IOERR_FSYNC : WR_GO(walrustAwaitCommit(f->binding.handle, serial, f->serial_rewinds));
}

/* shows_only_durable reports whether a read that begins now can see no commit that could still be lost. */
static int shows_only_durable(const wr_database *d) {
  if (WR_LOAD(d->control->committing) || WR_LOAD(d->control->shows_unsafe)) return 0;
  uint64_t commits = WR_LOAD(d->control->commits);
  int safe = WR_LOAD(d->control->durable) >= commits || WR_LOAD(d->control->safe) >= commits;
  return safe && (WR_LOAD(d->control->following) || held_epoch(d) != 0);
}

/* wr_begin_read runs when SQLite has read the wal-index header and is about to
 * lock that snapshot. SQLite checks the header again under the lock, and starts
 * over if it has moved or if this returns SQ_BUSY. */
int wr_begin_read(wr_file *f) {
  const wr_database *d = f->binding.database;
  /* The node sets hold_until to pause writers, for a durable read or a checkpoint. They wait here, where they hold no lock. */
  if (f->has_written && WR_LOAD(d->control->hold_until) != 0 && wr_now_ns() < WR_LOAD(d->control->hold_until) && !f->was_held) {
    int64_t give_up = wr_now_ns() + MAX_HOLD_MS * WR_MILLISECOND;
    for (int64_t now = wr_now_ns(); now < WR_LOAD(d->control->hold_until) && now < give_up; now = wr_now_ns()) {
      wr_sleep_ns(WR_MILLISECOND / 4);
    }
    f->was_held = 1;
    return SQ_BUSY;
  }
  f->was_held = 0;
  if (f->binding.durable_reads && (WR_LOAD(d->stopped) || !shows_only_durable(d))) {
    int rc = WR_GO(walrustAwaitRead(f->binding.handle));
    if (rc != SQ_OK) return rc;
  }
  if (f->binding.durable_reads) f->read_epoch = held_epoch(d);
  uint64_t rewinds = WR_LOAD(d->control->rewinds);
  if (rewinds != f->rewinds) {
    f->rewinds = rewinds;
    f->cookie_bias = (uint8_t)(rewinds % 63 + 1);
  }
  return SQ_OK;
}
