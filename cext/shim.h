#ifndef WALRUST_SHIM_H
#define WALRUST_SHIM_H

#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <sys/types.h>

#include "sqlite_abi.h"

#define WR_LOAD(place) __atomic_load_n(&(place), __ATOMIC_SEQ_CST)
#define WR_STORE(place, value) __atomic_store_n(&(place), (value), __ATOMIC_SEQ_CST)
#define WR_MILLISECOND 1000000LL

/* The first fields of board.Lease and board.Database, which document them. */
typedef struct {
  uint64_t epoch;
  int64_t deadline;
  uint64_t draining;
  uint32_t commit_rings;
} wr_node_control;

typedef struct {
  uint64_t gate, commits, committing, sealed, durable, pressure, rewinds, position_verified;
  int64_t hold_until;
  uint64_t fsyncs, following, safe, shows_unsafe, watched, lag;
  uint64_t refused_not_leader, refused_backlog;
} wr_database_control;

/* The queue of this process's connections for one database's write lock. */
typedef struct {
  pthread_mutex_t mutex;
  const void *holder;
  const void *next_writer; /* has been promised the next turn, until reserved_until */
  int64_t reserved_until;
  struct wr_sleeper *sleepers;
} wr_write_queue;

/* One replicated database in this process. It is never freed: a thread may still
 * name it after its connection has closed. */
typedef struct wr_database {
  struct wr_database *next;
  char *path;
  wr_node_control *node_control;
  wr_database_control *control;
  int stopped, stop_reported;
  int connections;
  wr_write_queue write_queue;
  /* The node's own connection, and a second handle on the file. See host.c. */
  sq_connection *private_db;
  sq_file *private_file;
} wr_database;

enum { WR_ASYNC, WR_FSYNC, WR_REMOTE };

/* What Go decides about a connection when it opens. */
typedef struct {
  wr_database *database; /* NULL for a file that is not replicated */
  uintptr_t handle;      /* 0 for the node's private connection */
  int durability;
  int durable_reads;
} wr_binding;

enum { WR_MIN_PAGE_BYTES = 512, WR_DATABASE_HEADER_BYTES = 100 };
enum { WR_WAL_HEADER_BYTES = 32, WR_WAL_SALT_OFFSET = 16, WR_FRAME_HEADER_BYTES = 24, WR_CHECKSUM_BYTES = 8 };

/* The bytes that a transaction has yet to write to the WAL. */
typedef struct {
  uint8_t *bytes;
  int size, capacity;
  int gap_start, gap_end; /* a part that SQLite has not written yet, or both 0 */
  sq_int64 offset;
  sq_int64 furthest; /* the end of all the transaction's writes, held or not */
} wr_frame_buffer;

/* A connection's main file, WAL or rollback journal. The default VFS's file follows in memory. */
typedef struct wr_file {
  sq_file base;
  sq_file *real;
  struct wr_file *main; /* of a WAL or a journal */
  struct wr_file *wal;  /* of a main file, while that is open */
  int frame_bytes;      /* in that WAL */
  const char *name;
  sq_connection *const *connection; /* where SQLite keeps the one that is using the file */
  wr_binding binding;
  int undecided; /* opened with no options, and may be an ATTACH */
  int has_lower_shim; /* see layers.c */
  int broken;    /* had to be replicated, and could not be */

  const volatile uint8_t *index; /* the first segment of the wal-index, once mapped */
  int reading, writing, checkpointing;
  int has_written, was_held;
  int creating;   /* in the first transaction of an empty file */
  int lock_dropped; /* by the shim at the end of that, and not yet by SQLite */
  int committing; /* past the second gate */
  sq_int64 commit_frame; /* its offset in the WAL, while committing */
  wr_frame_buffer frames; /* only under the write lock */
  uint64_t epoch; /* under which the write lock was taken, or 0 */
  uint64_t serial, serial_rewinds; /* of the commit that has yet to wait */

  uint64_t last_commit, last_commit_rewinds;
  uint64_t read_epoch; /* held when the snapshot was taken, with durable_reads */

  int restart_guarded; /* holds the checkpoint lock on behalf of a WAL restart */
  uint64_t old_salt;
  uint32_t old_frames;

  uint64_t rewinds;     /* as last seen */
  uint8_t cookie_bias;  /* see wr_bias_cookie */
  int wrote_cookie;     /* this transaction has written a biased first page */
  int holds_queue;
  uint64_t snapshot; /* the checksum of the wal-index header, as its read lock found it */
  int is_stale;      /* it has the write lock, and a snapshot that SQLite will not let it write on */

  /* For open_files.c, whose mutex guards older and newer. */
  struct wr_file *older, *newer;
  const char *wal_name, *journal_name;
  const void *committer; /* the thread whose commit has yet to be counted and to wait */
  struct wr_file *next_committed;
} wr_file;

static inline int wr_is_application(const wr_file *f) { return f->binding.handle != 0; }

/* A path given to walrust_register. */
typedef struct wr_registration {
  struct wr_registration *next;
  int count; /* of the list from here on */
  const char *path, *options;
} wr_registration;

/* The functions of libc by which a host sets and sends signals. */
typedef void (*wr_handler)(int);
typedef struct {
  int (*sigaction)(int, const struct sigaction *, struct sigaction *);
  wr_handler (*signal)(int, wr_handler);
  int (*raise)(int);
  int (*kill)(pid_t, int);
} wr_signal_calls;

/* What one copy of the library offers the copy that it succeeds after a fork. */
typedef struct {
  int (*open)(sq_vfs *, const char *, sq_file *, int, int *);
  int (*sleep)(sq_vfs *, int);
  char *(*last_error)(void);
  char *(*check_options)(const char *, const char *);
  int (*open_remote)(sq_vfs *, const char *, sq_file *, int, int *);
  int (*delete_file)(sq_vfs *, const char *, int);
  const wr_signal_calls *signal_calls;
  char *(*shut_down)(void);
} wr_copy;

typedef struct {
  char *path;
  int fd;
  dev_t device;
  ino_t inode;
  off_t size;
} wr_library;

typedef struct {
  const sq_function *api;
  sq_vfs *default_vfs;
  wr_library library;
  wr_registration **registered;
  const wr_copy *copy; /* the answer */
} wr_handoff;

/* extension.c */
extern wr_registration **wr_registered;
const char *wr_options_for(const char *path);
int wr_load(sq_connection *db, char **error, const sq_function *api);
int walrust_auto_init(sq_connection *db, char **error, const sq_function *api);

/* process.c */
extern int wr_is_library;
int64_t wr_now_ns(void);
void wr_sleep_ns(int64_t nanoseconds);
void wr_notify(uint32_t *word);
void wr_flush_at_exit(void);
char **wr_environment(void);

/* stopping.c */
extern const wr_signal_calls wr_host_signal_calls;
void wr_find_signal_calls(void);
void wr_set_stop_pipe(int fd);
int wr_catch_stop_signals(void);
void wr_release_stop_signals(void);
int wr_is_default_action(const struct sigaction *action);
int wr_is_stopping(void);
void wr_die_if_stopping(void);

/* imports.c */
typedef struct {
  const char *name;
  void *original, *replacement;
  int wrapped; /* the linker would bind the name to something other than original, as with LD_PRELOAD */
} wr_redirection;
void *wr_libc_function(const char *name);
int wr_redirect_imports(const wr_redirection *redirections);

/* signals.c */
typedef struct {
  int active;
  sigset_t before;
} wr_blocked_signals;
void wr_blockable_signals(sigset_t *set);
wr_blocked_signals wr_block_signals(void);
void wr_restore_signals(const wr_blocked_signals *blocked);

/* Every call into Go goes through WR_GO. */
#define WR_GO(call) \
  ({ \
    __attribute__((cleanup(wr_restore_signals), unused)) wr_blocked_signals blocked = wr_block_signals(); \
    call; \
  })

/* fork.c */
extern int wr_forked;
void wr_watch_forks(void);
void wr_keep_library(const wr_library *inherited);
void wr_enter_sqlite(void);
void wr_leave_sqlite(void);
int wr_open_unshared(const char *path);
void wr_set_unshared(int fd, int on);
void wr_close_unshared(int fd);
const wr_copy *wr_successor(void);
const wr_copy *wr_loaded_successor(void);
void wr_report_in_child(const char *subject, const char *problem);
char *wr_take_child_error(int forget);
int wr_refuse_inherited(const char *path);

static inline int wr_is_inherited(const wr_file *f) { return wr_forked && wr_is_application(f); }

/* vfs.c */
extern sq_vfs *wr_default_vfs;
extern __thread wr_database *wr_connecting;
int wr_register_vfs(void);
void wr_intercept_default_vfs(void);
int wr_vfs_open(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags);
int wr_vfs_sleep(sq_vfs *vfs, int microseconds);
int wr_vfs_delete(sq_vfs *vfs, const char *name, int sync);
int wr_refuse(const char *path, int rc, const char *reason);
void wr_bind_if_main(wr_file *f, sq_connection *db);
void wr_unbind(wr_file *f);

/* open_files.c */
void wr_track_file(wr_file *f);
void wr_untrack_file(wr_file *f);
wr_file *wr_main_file_of(const char *name);
wr_file *wr_files_committed_by(const void *committer);

/* superjournal.c */
void wr_record_super_journal(const char *name);
int wr_prepare_wait(wr_file *f);
int wr_refuse_first_transaction(const wr_file *f);
int wr_await_after_delete(const char *name);

/* remote.c */
int wr_register_remote(const sq_vfs *model);
int wr_remote_open(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags);

/* file.c */
extern const sq_io_methods wr_main_methods, wr_journal_methods;
int wr_check_usable(const wr_file *f);
int wr_read(sq_file *file, void *buffer, int size, sq_int64 offset);

/* first.c */
int wr_begin_first(wr_file *f);
int wr_write_first_page(wr_file *f, const uint8_t *page, int size);
void wr_end_first(wr_file *f);
int wr_finish_first(wr_file *f);

/* layers.c */
int wr_has_lower_shim(void);
int wr_check_lower_shim(const wr_file *f);
int wr_check_reserved_bytes(const wr_file *f, const uint8_t *header);
int wr_check_first_page(const wr_file *f, const uint8_t *page, int size);
int wr_write_verified(wr_file *f, const uint8_t *page, int size);
int wr_check_wal(const wr_file *f);

/* wal.c */
extern const sq_io_methods wr_wal_methods;
int wr_open_wal(wr_file *wal);
int wr_flush_wal(wr_file *f);

/* checksums.c */
int wr_read_checksum(sq_file *wal, uint8_t *checksum, sq_int64 offset, sq_int64 commit_frame);

/* frames.c */
int wr_frames_add(wr_frame_buffer *held, sq_file *wal, const void *bytes, int size, sq_int64 offset);
int wr_frames_write_last(wr_frame_buffer *held, sq_file *wal, const void *bytes, int size, sq_int64 offset);
int wr_frames_write_all(wr_frame_buffer *held, sq_file *wal, const void *bytes, int size, sq_int64 offset);
void wr_frames_reset(wr_frame_buffer *held);
int wr_frames_flush(wr_frame_buffer *held, sq_file *wal);
int wr_frames_before_read(wr_frame_buffer *held, sq_file *wal, int size, sq_int64 offset);

/* gate.c */
uint64_t wr_gate(const wr_database *d);
int wr_admit(wr_file *f);
int wr_begin_commit(wr_file *f);
void wr_end_commit(wr_file *f);
void wr_announce_commit(const wr_database *d);
int wr_await_commit(wr_file *f);
int wr_begin_read(wr_file *f);
void wr_bias_cookie(const wr_file *f, uint8_t *page, int size);

/* locks.c */
int wr_shm_lock(sq_file *file, int slot, int count, int flags);
void wr_record_wal_header(wr_file *f, const uint8_t *header);

/* turns.c */
int wr_queue_acquire(wr_file *f);
void wr_queue_refused(wr_file *f, int in_queue);
void wr_queue_end_wait(void);
void wr_queue_release(wr_file *f);
void wr_queue_ignore_next_sleep(void);
int wr_queue_sleep(int microseconds);

/* host.c: calls for Go, which cannot call through a function pointer. */
wr_database *wr_new_database(const char *path, uintptr_t node_control, uintptr_t control);
int wr_has_connections(const char *path);
void wr_stop(wr_database *d);
int wr_open_connection(const char *path, sq_connection **db);
void wr_remove_authorizer(sq_connection *db);
int wr_close_connection(sq_connection *db);
int wr_knows_connection(sq_connection *db);
const char *wr_sqlite_version(void);
int wr_private_open(wr_database *d);
int wr_private_close(wr_database *d);
int wr_any_private(void);
void wr_close_all_private(void);
int wr_query(sq_connection *db, const char *sql, char *row, int size);
int wr_file_read(sq_file *file, void *buffer, int size, sq_int64 offset);
int wr_file_size(sq_file *file, sq_int64 *size);
int wr_file_map(sq_file *file, int segment, int size, int extend, void **memory);
int wr_file_lock(sq_file *file, int slot, int flags);
const char *wr_uri_key(const char *name, int n);
const char *wr_uri_value(const char *key);
char *wr_sqlite_string(const char *text);
void wr_log(const char *text);

#endif
