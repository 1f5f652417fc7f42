/* The state of a file that SQLite has opened through the "walrust" VFS. */
#ifndef WALRUST_FILE_H
#define WALRUST_FILE_H

#include <stdint.h>

#include "database.h"
#include "fork.h"
#include "frames.h"
#include "sqlite_abi.h"

/* What a commit waits for: nothing, a sync of the WAL, or the bucket or other nodes. */
enum { WR_ASYNC, WR_FSYNC, WR_REMOTE };

/* What Go decides about a connection when it opens. */
typedef struct {
  wr_database *database; /* NULL for a file that is not replicated */
  uintptr_t handle;      /* a cgo.Handle, or 0 for the node's private connection */
  int durability;
  int durable_reads;
} wr_binding;

/* The argument of SQ_FCNTL_BUSYHANDLER. call runs the connection's busy handler, and returns 0 if that gives up or is not set. */
typedef struct {
  int (*call)(void *);
  void *argument;
} wr_busy_handler;

/* A connection's main file, WAL or rollback journal. The default VFS's file follows in memory.
 * A WAL or a journal uses only base, real, main and name; the rest is kept in its main file.
 * SQLite lets one thread at a time use a connection, which guards all but the last group of fields. */
typedef struct wr_file {
  sq_file base;
  sq_file *real;        /* the default VFS's file */
  struct wr_file *main; /* of a WAL or a journal */
  struct wr_file *wal;  /* of a main file, while the WAL is open */
  int frame_bytes;      /* the size of a frame in that WAL */
  const char *name;
  sq_connection *const *connection; /* where SQLite keeps the connection that is using the file */
  wr_busy_handler busy_handler;
  wr_binding binding;
  int undecided;      /* opened with no options, and may be an ATTACH: see wr_bind_if_main */
  int has_lower_shim; /* see layers.c */
  int broken;         /* had to be replicated, and could not be */

  const volatile uint8_t *index;       /* the first segment of the wal-index, once mapped */
  int reading, writing, checkpointing; /* the wal-index locks that the connection holds */
  int has_written;                     /* the connection has committed at least once */
  int was_held;                        /* this attempt to read has already waited for hold_until */
  int creating;                        /* in the first transaction of an empty file */
  int lock_dropped;                    /* wr_finish_first has unlocked the file, and SQLite has yet to */
  int committing;                      /* past the second pass of the gate */
  sq_int64 commit_frame;               /* the commit frame's offset in the WAL, while committing */
  wr_frame_buffer frames;              /* empty except under the write lock */
  uint64_t epoch;                      /* under which the write lock was taken, or 0 */

  /* The control block's commits and rewinds: for the transaction that has yet to wait, and at the last commit. */
  uint64_t serial, serial_rewinds;
  uint64_t last_commit, last_commit_rewinds;
  uint64_t read_epoch; /* with durable_reads, the epoch that the node held when the snapshot was taken */

  int restart_guarded; /* holds the checkpoint lock on behalf of a WAL restart */
  uint64_t old_salt;   /* of the WAL before that restart */
  uint32_t old_frames;

  uint64_t rewinds;    /* the control block's, at the last read */
  uint8_t cookie_bias; /* see read.c */
  int wrote_cookie;    /* this transaction has written a biased first page */
  int holds_queue;     /* is the write queue's holder */
  uint64_t snapshot;   /* the checksum of the wal-index header when the read lock was taken */
  int is_stale;        /* has the write lock, but a snapshot too old for SQLite to let it write */

  /* For open_files.c, whose mutex guards older and newer. */
  struct wr_file *older, *newer;
  const char *wal_name, *journal_name;
  const void *committer;          /* atomic: the thread whose commit has yet to be counted and to wait */
  struct wr_file *next_committed; /* used only by that thread */
} wr_file;

/* wr_is_application reports whether f is the replicated main file of an application's connection. */
static inline int wr_is_application(const wr_file *f) { return f->binding.handle != 0; }

/* wr_is_inherited reports whether an application opened f before this process was forked. */
static inline int wr_is_inherited(const wr_file *f) { return wr_forked && wr_is_application(f); }

#endif
