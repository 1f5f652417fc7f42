#ifndef WALRUST_SHIM_H
#define WALRUST_SHIM_H

#include <pthread.h>
#include <stdint.h>

#include "sqlite_abi.h"

#define WR_LOAD(place) __atomic_load_n(&(place), __ATOMIC_SEQ_CST)
#define WR_STORE(place, value) __atomic_store_n(&(place), (value), __ATOMIC_SEQ_CST)
#define WR_MILLISECOND 1000000LL

/* The first fields of board.Lease and board.Database, which document them. */
typedef struct {
  uint64_t epoch;
  int64_t deadline;
  uint64_t draining;
} wr_lease;

typedef struct {
  uint64_t gate, commits, committing, sealed, durable, pressure, rewinds, linked;
  int64_t hold_until;
  uint64_t fsyncs, following;
} wr_board;

/* The queue of this process's connections for one database's write lock. */
typedef struct {
  pthread_mutex_t mutex;
  const void *holder;
  const void *heir; /* has been promised the next turn, until heir_until */
  int64_t heir_until;
  struct wr_sleeper *sleepers;
} wr_turns;

/* One replicated database in this process. It is never freed: a thread may still
 * name it after its connection has closed. */
typedef struct {
  wr_lease *lease;
  wr_board *board;
  int stopped;
  wr_turns turns;
} wr_database;

enum { WR_ASYNC, WR_FSYNC, WR_BUCKET };

/* What Go decides about a connection when it opens. */
typedef struct {
  wr_database *database; /* NULL for a file that is not replicated */
  uintptr_t handle;      /* 0 for the node's private connection */
  int durability;
  int durable_reads;
} wr_binding;

/* A connection's main file or its WAL. The default VFS's file follows in memory. */
typedef struct wr_file {
  sq_file base;
  sq_file *real;
  struct wr_file *main; /* of a WAL */
  const char *name;
  wr_binding bound;
  int undecided; /* opened with no options, and may be an ATTACH */
  int broken;    /* had to be replicated, and could not be */

  const volatile uint8_t *index; /* the first segment of the wal-index, once mapped */
  int reading, writing, checkpointing;
  int has_written, was_held;
  int creating;   /* in the first transaction of an empty file */
  int committing; /* past the second gate */
  uint64_t epoch; /* under which the write lock was taken, or 0 */
  uint64_t serial, serial_rewinds; /* of the commit that has yet to wait */

  int restart_guarded; /* holds the checkpoint lock on behalf of a WAL restart */
  uint64_t old_salt;
  uint32_t old_frames;

  uint64_t rewinds;     /* as last seen */
  uint8_t cookie_bias;  /* see wr_bias_cookie */
  int wrote_cookie;     /* this transaction has written a biased first page */
  int has_turn;
} wr_file;

static inline int wr_is_user(const wr_file *f) { return f->bound.handle != 0; }

/* process.c */
extern int wr_forked;
int64_t wr_now(void);
void wr_pause(int64_t nanoseconds);
void wr_watch_forks(void);
void wr_flush_at_exit(void);
int wr_sigterm_is_free(void);
void wr_catch_sigterm(int notify_fd);
void wr_die_by_sigterm(void);
char **wr_environment(void);

/* vfs.c */
extern sq_vfs *wr_default_vfs;
extern __thread wr_database *wr_connecting;
int wr_load(sq_connection *db, char **error, const sq_function *api);
int walrust_auto_init(sq_connection *db, char **error, const sq_function *api);
void wr_decide(wr_file *f, sq_connection *db);
void wr_release(wr_file *f);

/* file.c */
extern const sq_io_methods wr_main_methods, wr_wal_methods;

/* gate.c */
uint64_t wr_gate(const wr_database *d);
int wr_admit(wr_file *f);
int wr_begin_commit(wr_file *f);
void wr_end_commit(wr_file *f);
int wr_await_commit(wr_file *f);
int wr_begin_read(wr_file *f);
void wr_bias_cookie(const wr_file *f, uint8_t *page, int size);

/* locks.c */
int wr_shm_lock(sq_file *file, int slot, int count, int flags);
void wr_note_wal_header(wr_file *f, const uint8_t *header);

/* turns.c */
int wr_turn_take(wr_file *f);
void wr_turn_pass(wr_file *f, int expect_retry);
void wr_turn_forget(void);
int wr_turn_sleep(int microseconds);

/* host.c: calls for Go, which cannot call through a function pointer. */
typedef struct {
  sq_connection *db;
  sq_file *file;
} wr_private;

wr_database *wr_new_database(uintptr_t lease, uintptr_t board);
void wr_stop(wr_database *d);
int wr_private_open(wr_database *d, const char *path, wr_private *p);
int wr_private_close(wr_private *p);
int wr_private_query(wr_private *p, const char *sql, char *row, int size);
int wr_file_read(sq_file *file, void *buffer, int size, sq_int64 offset);
int wr_file_size(sq_file *file, sq_int64 *size);
int wr_file_map(sq_file *file, int segment, int size, int extend, void **memory);
int wr_file_lock(sq_file *file, int slot, int flags);
const char *wr_uri_key(const char *name, int n);
const char *wr_uri_value(const char *key);
char *wr_sqlite_string(const char *text);
void wr_log(const char *text);

#endif
