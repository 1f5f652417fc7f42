/* Commits that also write two or more files with rollback journals. https://sqlite.org/atomiccommit.html#multi_file_commit
 *
 * SQLite ignores errors from the second phase of such a commit, which is where a commit
 * otherwise waits for its durability. The last error that COMMIT reports is that of deleting
 * the super-journal, so the wait moves there. That deletion goes to the VFS of the connection's
 * main database. Where walrust cannot wait in it, it refuses the commit. */
#define _GNU_SOURCE
#include "superjournal.h"

#include <dirent.h>
#include <string.h>
#include <unistd.h>

#include "atomics.h"
#include "file.h"
#include "gate.h"
#include "host.h"
#include "open_files.h"
#include "refusals.h"
#include "sqlite_abi.h"

/* A super-journal is named by the main database's path, "-mj" and nine random characters. */
enum { SUFFIX_BYTES = 12, TXN_WRITE = 2, DB_NAME_SINCE_VERSION = 3039000, MAX_PATH_BYTES = 4096 };

/* The suffix of the last super-journal that this thread created through walrust. The variable's
 * address identifies the thread, as wr_file's committer. */
static __thread char own_suffix[SUFFIX_BYTES + 1];

static const char *suffix_of(const char *name) {
  size_t length = strlen(name);
  return length > SUFFIX_BYTES && memcmp(name + length - SUFFIX_BYTES, "-mj", 3) == 0 ? name + length - SUFFIX_BYTES : NULL;
}

void wr_record_super_journal(const char *name) {
  if (suffix_of(name) != NULL) strcpy(own_suffix, suffix_of(name));
}

/* may_need_super_journal reports whether the transaction writes two files besides the replicated one, or SQLite is too old to tell. */
static int may_need_super_journal(sq_connection *db) {
  if (SQ(libversion_number, int, void)() < DB_NAME_SINCE_VERSION) return 1;
  int files = 0;
  for (int n = 0;; n++) {
    const char *schema = SQ(db_name, const char *, sq_connection *, int)(db, n);
    if (schema == NULL) break;
    files += SQ(txn_state, int, sq_connection *, const char *)(db, schema) == TXN_WRITE;
  }
  return files > 2;
}

/* has_foreign_super_journal reports whether another VFS has a super-journal of main_path open. It
 * looks among the process's descriptors, since a file on disk may be left from a crash. It says yes
 * if it cannot look, as when that VFS keeps no files on disk. */
static int has_foreign_super_journal(const char *main_path) {
  DIR *descriptors = access(main_path, F_OK) == 0 ? opendir("/proc/thread-self/fd") : NULL;
  if (descriptors == NULL) return 1;
  const char *main_name = basename(main_path);
  int found = 0;
  while (!found) {
    const struct dirent *entry = readdir(descriptors);
    if (entry == NULL) break;
    char path[MAX_PATH_BYTES];
    ssize_t length = readlinkat(dirfd(descriptors), entry->d_name, path, sizeof path - 1);
    path[length > 0 ? length : 0] = 0;
    const char *name = basename(path), *suffix = suffix_of(name);
    found = suffix != NULL && (size_t)(suffix - name) == strlen(main_name) && memcmp(name, main_name, strlen(main_name)) == 0 &&
            strcmp(suffix, own_suffix) != 0;
  }
  closedir(descriptors);
  return found;
}

/* wr_prepare_wait runs before a commit mark reaches the WAL. It refuses a commit if SQLite would not report a failed wait for it. */
int wr_prepare_wait(wr_file *f) {
  if (f->binding.durability == WR_ASYNC) return SQ_OK;
  sq_connection *db = f->connection != NULL ? *f->connection : NULL;
  const char *main_path = db != NULL ? SQ(db_filename, const char *, sq_connection *, const char *)(db, "main") : NULL;
  int is_attached_to_file = main_path != NULL && main_path != f->name && main_path[0] != 0;
  if (is_attached_to_file && may_need_super_journal(db) && has_foreign_super_journal(main_path)) {
    return wr_refuse(f->name, SQ_READONLY,
                     "a commit was refused, because it also writes two files with rollback journals, and SQLite would not report "
                     "a failed wait for its durability: put those files in WAL mode, or open this one as the main database");
  }
  WR_STORE(f->committer, own_suffix);
  return SQ_OK;
}

/* wr_refuse_first_transaction is for a first transaction that has a super-journal. The node
 * can read such a commit only after the second phase. */
int wr_refuse_first_transaction(const wr_file *f) {
  return wr_refuse(f->name, SQ_READONLY,
                   "its first transaction was refused, because it also writes another file, and SQLite would not report "
                   "a failed wait for its durability: run PRAGMA journal_mode=WAL on it first");
}

/* wr_await_after_delete waits for this thread's commits if the deleted file was their super-journal.
 * The commits are published by then. Their files keep the write lock, which SQLite needs to clean up after a failure. */
int wr_await_after_delete(const char *name) {
  if (suffix_of(name) == NULL) return SQ_OK;
  wr_file *files = wr_files_committed_by(own_suffix);
  for (wr_file *f = files; f != NULL; f = f->next_committed) {
    wr_end_commit(f);
    wr_announce_commit(f->binding.database);
  }
  int rc = SQ_OK;
  for (wr_file *f = files; f != NULL && rc == SQ_OK; f = f->next_committed) rc = wr_await_commit(f);
  return rc;
}
