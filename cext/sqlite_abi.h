/* The part of SQLite's stable ABI that the shim uses, so that the build needs no
 * SQLite header. A test compares it with the real one.
 * https://sqlite.org/c3ref/vfs.html and https://sqlite.org/c3ref/io_methods.html */
#ifndef WALRUST_SQLITE_ABI_H
#define WALRUST_SQLITE_ABI_H

enum {
  SQ_OK = 0,
  SQ_ERROR = 1,
  SQ_ABORT = 4,
  SQ_BUSY = 5,
  SQ_LOCKED = 6,
  SQ_NOMEM = 7,
  SQ_READONLY = 8,
  SQ_CORRUPT = 11,
  SQ_NOTFOUND = 12,
  SQ_CANTOPEN = 14,
  SQ_NOTADB = 26,
  SQ_WARNING = 28,
  SQ_OK_LOAD_PERMANENTLY = 256,
  SQ_IOERR_READ = 266,
  SQ_IOERR_SHORT_READ = 522,
  SQ_IOERR_FSYNC = 1034,
  SQ_IOERR_RDLOCK = 2314,

  SQ_ACCESS_EXISTS = 0,

  SQ_OPEN_READONLY = 0x1,
  SQ_OPEN_READWRITE = 0x2,
  SQ_OPEN_CREATE = 0x4,
  SQ_OPEN_MAIN_DB = 0x100,
  SQ_OPEN_MAIN_JOURNAL = 0x800,
  SQ_OPEN_SUPER_JOURNAL = 0x4000,
  SQ_OPEN_FULLMUTEX = 0x10000,
  SQ_OPEN_PRIVATECACHE = 0x40000,
  SQ_OPEN_WAL = 0x80000,

  SQ_LOCK_NONE = 0,
  SQ_LOCK_SHARED = 1,
  SQ_LOCK_RESERVED = 2,
  SQ_LOCK_EXCLUSIVE = 4,
  SQ_SYNC_NORMAL = 2,

  SQ_SHM_UNLOCK = 1,
  SQ_SHM_LOCK = 2,
  SQ_SHM_SHARED = 4,
  SQ_SHM_EXCLUSIVE = 8,

  SQ_FCNTL_PRAGMA = 14,
  SQ_FCNTL_BUSYHANDLER = 15,
  SQ_FCNTL_HAS_MOVED = 20,
  SQ_FCNTL_SYNC = 21,
  SQ_FCNTL_COMMIT_PHASETWO = 22,
  SQ_FCNTL_PDB = 30,
  SQ_FCNTL_LOCK_TIMEOUT = 34,

  SQ_DBCONFIG_LOOKASIDE = 1001,
  SQ_UTF8 = 1,
  SQ_DIRECTONLY = 0x80000
};

/* Places in the table of functions that SQLite hands to an extension. */
enum {
  SQ_API_close = 16,
  SQ_API_create_function = 45,
  SQ_API_errmsg = 53,
  SQ_API_exec = 55,
  SQ_API_libversion = 66,
  SQ_API_libversion_number = 67,
  SQ_API_mprintf = 69,
  SQ_API_result_error = 80,
  SQ_API_result_text = 85,
  SQ_API_set_authorizer = 91, /* NULL in a build with SQLITE_OMIT_AUTHORIZATION */
  SQ_API_value_text = 109,
  SQ_API_open_v2 = 135,
  SQ_API_vfs_find = 141,
  SQ_API_vfs_register = 142,
  SQ_API_xthreadsafe = 144,
  SQ_API_db_config = 163,
  SQ_API_log = 167,
  SQ_API_db_filename = 180,
  SQ_API_db_release_memory = 182,
  SQ_API_auto_extension = 192,
  SQ_API_uri_key = 245,
  SQ_API_filename_journal = 247,
  SQ_API_filename_wal = 248,
  SQ_API_txn_state = 252,
  SQ_API_db_name = 264 /* from 3.39.0 */
};

typedef long long sq_int64;
typedef void (*sq_function)(void);
typedef struct sq_connection sq_connection;
typedef struct sq_context sq_context;
typedef struct sq_value sq_value;
typedef struct sq_io_methods sq_io_methods;
typedef struct sq_vfs sq_vfs;

typedef struct sq_file {
  const sq_io_methods *pMethods;
} sq_file;

struct sq_io_methods {
  int iVersion;
  int (*xClose)(sq_file *);
  int (*xRead)(sq_file *, void *, int, sq_int64);
  int (*xWrite)(sq_file *, const void *, int, sq_int64);
  int (*xTruncate)(sq_file *, sq_int64);
  int (*xSync)(sq_file *, int);
  int (*xFileSize)(sq_file *, sq_int64 *);
  int (*xLock)(sq_file *, int);
  int (*xUnlock)(sq_file *, int);
  int (*xCheckReservedLock)(sq_file *, int *);
  int (*xFileControl)(sq_file *, int, void *);
  int (*xSectorSize)(sq_file *);
  int (*xDeviceCharacteristics)(sq_file *);
  int (*xShmMap)(sq_file *, int, int, int, void volatile **);
  int (*xShmLock)(sq_file *, int, int, int);
  void (*xShmBarrier)(sq_file *);
  int (*xShmUnmap)(sq_file *, int);
  int (*xFetch)(sq_file *, sq_int64, int, void **);
  int (*xUnfetch)(sq_file *, sq_int64, void *);
};

/* Version 2 of the structure. */
struct sq_vfs {
  int iVersion;
  int szOsFile;
  int mxPathname;
  sq_vfs *pNext;
  const char *zName;
  void *pAppData;
  int (*xOpen)(sq_vfs *, const char *, sq_file *, int, int *);
  int (*xDelete)(sq_vfs *, const char *, int);
  int (*xAccess)(sq_vfs *, const char *, int, int *);
  int (*xFullPathname)(sq_vfs *, const char *, int, char *);
  void *(*xDlOpen)(sq_vfs *, const char *);
  void (*xDlError)(sq_vfs *, int, char *);
  sq_function (*xDlSym)(sq_vfs *, void *, const char *);
  void (*xDlClose)(sq_vfs *, void *);
  int (*xRandomness)(sq_vfs *, int, char *);
  int (*xSleep)(sq_vfs *, int);
  int (*xCurrentTime)(sq_vfs *, double *);
  int (*xGetLastError)(sq_vfs *, int, char *);
  int (*xCurrentTimeInt64)(sq_vfs *, sq_int64 *);
};

#endif
