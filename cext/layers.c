/* Checks for other layers between SQLite's pages and the disk: a codec or a VFS shim above walrust,
 * or a VFS shim below it. The node reads and writes the WAL file itself, and walrust changes the
 * first page of a new file. So walrust refuses a file whose pages another layer changes or signs.
 * https://sqlite.org/vfs.html#vfs_shims */
#include "layers.h"

#include <stdlib.h>
#include <string.h>

#include "file.h"
#include "formats.h"
#include "forward.h"
#include "host.h"
#include "refusals.h"
#include "sqlite_abi.h"

/* See https://sqlite.org/fileformat2.html#the_database_header. */
enum { RESERVED_BYTES_AT = 20, EXPANSION_AT = 72, EXPANSION_BYTES = 20 };

static const char magic[] = "SQLite format 3";

static sq_vfs *unix_vfs(void) { return SQ(vfs_find, sq_vfs *, const char *)("unix"); }

/* wr_has_lower_shim reports whether the default VFS is not one of SQLite's own for unix. */
int wr_has_lower_shim(void) { return unix_vfs() == NULL || unix_vfs()->xOpen != wr_default_vfs->xOpen; }

/* read_from_disk reads the start of a database past every shim. It goes through SQLite's
 * own VFS, since closing any other descriptor would drop the process's locks. */
static int read_from_disk(const char *name, void *buffer, int size) {
  sq_vfs *vfs = unix_vfs();
  sq_file *file = vfs != NULL ? calloc(1, (size_t)vfs->szOsFile) : NULL;
  if (file == NULL) return SQ_CANTOPEN;
  int exists = 0, granted = 0, rc = vfs->xAccess(vfs, name, SQ_ACCESS_EXISTS, &exists);
  if (rc == SQ_OK) rc = exists ? vfs->xOpen(vfs, name, file, SQ_OPEN_READONLY | SQ_OPEN_MAIN_DB, &granted) : SQ_CANTOPEN;
  if (rc == SQ_OK) rc = file->pMethods->xRead(file, buffer, size, 0);
  if (file->pMethods != NULL) file->pMethods->xClose(file);
  free(file);
  return rc;
}

static int is_zero(const uint8_t *bytes, int size) {
  while (size > 0 && bytes[size - 1] == 0) size--;
  return size == 0;
}

/* wr_check_reserved_bytes refuses a database in whose pages the shim below could keep its own data. */
int wr_check_reserved_bytes(const wr_file *f, const uint8_t *header) {
  if (!f->has_lower_shim || memcmp(header, magic, sizeof magic) != 0 || header[RESERVED_BYTES_AT] == 0) return SQ_OK;
  return wr_refuse(f->name, SQ_CANTOPEN,
                   "its pages have reserved bytes, and the default VFS is a shim that may encrypt or sign them behind walrust: "
                   "use a file with no key or checksums, or load walrust before that shim");
}

/* wr_check_lower_shim refuses a file that the shim below may change. It runs before the node touches the file. */
int wr_check_lower_shim(const wr_file *f) {
  if (!f->has_lower_shim) return SQ_OK;
  /* Most versions of cksmvfs also mistake our wr_file for their own struct when a WAL opens, and write into it. */
  if (strcmp(wr_default_vfs->zName, "cksmvfs") == 0) {
    return wr_refuse(f->name, SQ_CANTOPEN, "the default VFS is the checksum shim, cksmvfs, which changes pages behind walrust: load walrust before it");
  }
  uint8_t header[WR_DATABASE_HEADER_BYTES];
  return read_from_disk(f->name, header, sizeof header) == SQ_OK ? wr_check_reserved_bytes(f, header) : SQ_OK;
}

/* wr_check_first_page refuses a new file whose first page a layer above has encrypted or signed. */
int wr_check_first_page(const wr_file *f, const uint8_t *page, int size) {
  if (memcmp(page, magic, sizeof magic) != 0 || !is_zero(page + EXPANSION_AT, EXPANSION_BYTES)) {
    return wr_refuse(f->name, SQ_CANTOPEN,
                     "its pages are encrypted, as by SQLCipher, and walrust cannot replicate those; nothing was committed: "
                     "open it with no key, and encrypt the disk and the bucket instead");
  }
  int reserved = page[RESERVED_BYTES_AT];
  if (!is_zero(page + size - reserved, reserved)) {
    return wr_refuse(f->name, SQ_CANTOPEN,
                     "the reserved bytes of its first page are in use, as by a cipher or a checksum that walrust would break; "
                     "nothing was committed: create it without that layer");
  }
  return wr_check_reserved_bytes(f, page);
}

/* wr_write_verified writes a first page, and refuses it unless the shim below stores it unchanged. */
int wr_write_verified(wr_file *f, const uint8_t *page, int size) {
  uint8_t *copy = malloc((size_t)size); /* a shim may change the buffer that it is given */
  if (copy == NULL) return SQ_NOMEM;
  memcpy(copy, page, (size_t)size);
  int rc = WR_FORWARD(f, xWrite, copy, size, 0);
  int read_rc = rc == SQ_OK ? read_from_disk(f->name, copy, size) : rc;
  if (rc == SQ_OK && (read_rc != SQ_OK || memcmp(copy, page, (size_t)size) != 0)) {
    rc = wr_refuse(f->name, SQ_CANTOPEN,
                   "the default VFS is a shim that encrypts, compresses or moves its pages, and walrust cannot replicate those; "
                   "nothing was committed: open it with no key, or load walrust before that shim");
  }
  free(copy);
  return rc;
}

/* wr_check_wal refuses a writer whose WAL did not open through walrust, and so would skip the second pass of the gate. */
int wr_check_wal(const wr_file *f) {
  if (f->wal != NULL) return SQ_OK;
  return wr_refuse(f->name, SQ_CANTOPEN,
                   "a VFS above walrust has hidden its WAL, or passed on a copy of the WAL's name: open it with vfs=walrust itself");
}
