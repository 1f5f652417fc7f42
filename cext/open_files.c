/* The list of the main files of this process's replicated connections. It leads from a WAL or
 * a journal to its main file, and from a thread to the files that it is committing. */
#include "open_files.h"

#include <pthread.h>

#include "atomics.h"
#include "file.h"
#include "fork.h"
#include "host.h"
#include "sqlite_abi.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER; /* guards newest, and each file's older and newer */
static wr_file *newest;

void wr_track_file(wr_file *f) {
  f->wal_name = SQ(filename_wal, const char *, const char *)(f->name);
  f->journal_name = SQ(filename_journal, const char *, const char *)(f->name);
  pthread_mutex_lock(&mutex);
  f->older = newest;
  if (newest != NULL) newest->newer = f;
  newest = f;
  pthread_mutex_unlock(&mutex);
}

void wr_untrack_file(wr_file *f) {
  if (wr_forked) return; /* a child may have inherited the mutex locked, and never reads the list */
  pthread_mutex_lock(&mutex);
  *(f->newer != NULL ? &f->newer->older : &newest) = f->older;
  if (f->older != NULL) f->older->newer = f->newer;
  pthread_mutex_unlock(&mutex);
}

/* wr_main_file_of returns the main file whose WAL or journal has that name, or NULL. It compares
 * pointers, since each connection to a file has its own copy of the name. sqlite3_database_file_object
 * would answer with the file of a VFS above ours, and crash if that VFS had copied the name. */
wr_file *wr_main_file_of(const char *name) {
  pthread_mutex_lock(&mutex);
  wr_file *f = newest;
  while (f != NULL && f->wal_name != name && f->journal_name != name) f = f->older;
  pthread_mutex_unlock(&mutex);
  return f;
}

/* wr_files_committed_by returns the files with that committer, linked by next_committed. */
wr_file *wr_files_committed_by(const void *committer) {
  wr_file *found = NULL;
  pthread_mutex_lock(&mutex);
  for (wr_file *f = newest; f != NULL; f = f->older) {
    if (WR_LOAD(f->committer) != committer) continue;
    f->next_committed = found;
    found = f;
  }
  pthread_mutex_unlock(&mutex);
  return found;
}

/* wr_knows_connection reports, for the self-test, whether the shim can find a connection from its main file. */
int wr_knows_connection(sq_connection *db) {
  const char *name = SQ(db_filename, const char *, sq_connection *, const char *)(db, "main");
  const wr_file *f = wr_main_file_of(SQ(filename_wal, const char *, const char *)(name));
  return f != NULL && f->name == name && f->connection != NULL && *f->connection == db;
}
