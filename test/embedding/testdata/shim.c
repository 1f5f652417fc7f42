/* A loadable extension with a VFS shim over the default VFS, or over walrust. The variable SHIM says how it behaves:
 *
 *   plain     passes everything on
 *   cksmvfs   the same, under the name of SQLite's checksum shim
 *   keyed     inverts the bits of a main file after PRAGMA key
 *   wal       inverts the bits of every WAL
 *   above     passes everything on to walrust, and is named "above"
 *   copying   the same, with a copy of each name but a main file's */
#include <sqlite3ext.h>
#include <stdlib.h>
#include <string.h>

SQLITE_EXTENSION_INIT1

typedef struct {
  sqlite3_file base;
  int inverts;
  char *copied_name;
  sqlite3_file real[];
} shim_file;

static sqlite3_vfs shim_vfs, *below;
static const char *mode;

static int is(const char *name) { return strcmp(mode, name) == 0; }

#define SHIM(file) ((shim_file *)(file))
#define CALL(method, ...) SHIM(file)->real->pMethods->method(SHIM(file)->real, ##__VA_ARGS__)

static void invert(unsigned char *bytes, int size) {
  for (int i = 0; i < size; i++) bytes[i] = (unsigned char)~bytes[i];
}

static int shim_read(sqlite3_file *file, void *buffer, int size, sqlite3_int64 offset) {
  int rc = CALL(xRead, buffer, size, offset);
  if (rc == SQLITE_OK && SHIM(file)->inverts) invert(buffer, size);
  return rc;
}

static int shim_write(sqlite3_file *file, const void *buffer, int size, sqlite3_int64 offset) {
  unsigned char *copy = memcpy(malloc((size_t)size), buffer, (size_t)size);
  if (SHIM(file)->inverts) invert(copy, size);
  int rc = CALL(xWrite, copy, size, offset);
  free(copy);
  return rc;
}

static int shim_control(sqlite3_file *file, int operation, void *argument) {
  if (operation == SQLITE_FCNTL_PRAGMA && is("keyed") && strcmp(((char **)argument)[1], "key") == 0) SHIM(file)->inverts = 1;
  return CALL(xFileControl, operation, argument);
}

static int shim_close(sqlite3_file *file) {
  int rc = CALL(xClose);
  free(SHIM(file)->copied_name);
  return rc;
}

static int shim_truncate(sqlite3_file *file, sqlite3_int64 size) { return CALL(xTruncate, size); }
static int shim_sync(sqlite3_file *file, int flags) { return CALL(xSync, flags); }
static int shim_size(sqlite3_file *file, sqlite3_int64 *size) { return CALL(xFileSize, size); }
static int shim_lock(sqlite3_file *file, int level) { return CALL(xLock, level); }
static int shim_unlock(sqlite3_file *file, int level) { return CALL(xUnlock, level); }
static int shim_reserved(sqlite3_file *file, int *out) { return CALL(xCheckReservedLock, out); }
static int shim_sector(sqlite3_file *file) { return CALL(xSectorSize); }
static int shim_characteristics(sqlite3_file *file) { return CALL(xDeviceCharacteristics); }
static int shim_map(sqlite3_file *file, int n, int size, int extend, void volatile **out) { return CALL(xShmMap, n, size, extend, out); }
static int shim_shm_lock(sqlite3_file *file, int slot, int count, int flags) { return CALL(xShmLock, slot, count, flags); }
static void shim_barrier(sqlite3_file *file) { CALL(xShmBarrier); }
static int shim_unmap(sqlite3_file *file, int delete_file) { return CALL(xShmUnmap, delete_file); }
static int shim_fetch(sqlite3_file *file, sqlite3_int64 offset, int size, void **out) { return CALL(xFetch, offset, size, out); }
static int shim_unfetch(sqlite3_file *file, sqlite3_int64 offset, void *page) { return CALL(xUnfetch, offset, page); }

static const sqlite3_io_methods methods = {
    3,           shim_close,    shim_read,     shim_write,   shim_truncate, shim_sync,   shim_size,
    shim_lock,   shim_unlock,   shim_reserved, shim_control, shim_sector,   shim_characteristics,
    shim_map,    shim_shm_lock, shim_barrier,  shim_unmap,   shim_fetch,    shim_unfetch};

static int shim_open(sqlite3_vfs *vfs, const char *name, sqlite3_file *file, int flags, int *out_flags) {
  (void)vfs;
  enum { PADDING = 8 }; /* SQLite's own names have zeros on both sides */
  *SHIM(file) = (shim_file){.inverts = is("wal") && (flags & SQLITE_OPEN_WAL)};
  if (is("copying") && name != NULL && !(flags & SQLITE_OPEN_MAIN_DB)) {
    SHIM(file)->copied_name = calloc(1, strlen(name) + 2 * PADDING);
    name = strcpy(SHIM(file)->copied_name + PADDING, name);
  }
  int rc = below->xOpen(below, name, SHIM(file)->real, flags, out_flags);
  if (rc == SQLITE_OK) file->pMethods = &methods;
  return rc;
}

int sqlite3_shim_init(sqlite3 *db, char **error, const sqlite3_api_routines *api) {
  (void)db, (void)error;
  SQLITE_EXTENSION_INIT2(api);
  mode = getenv("SHIM");
  int is_above = is("above") || is("copying");
  below = sqlite3_vfs_find(is_above ? "walrust" : NULL);
  shim_vfs = *below;
  shim_vfs.zName = is_above ? "above" : mode;
  shim_vfs.szOsFile += (int)sizeof(shim_file);
  shim_vfs.xOpen = shim_open;
  sqlite3_vfs_register(&shim_vfs, !is_above);
  return SQLITE_OK_LOAD_PERMANENTLY;
}
