/* xRead for a main file, its WAL and its journal, which may show SQLite a biased schema cookie.
 * https://sqlite.org/c3ref/io_methods.html */
#include "read.h"

#include <stdint.h>
#include <string.h>

#include "file.h"
#include "formats.h"
#include "forward.h"
#include "refusals.h"
#include "sqlite_abi.h"

/* A rewind replaces the file's history, and two histories can give one schema cookie to different
 * schemas. After a rewind a connection therefore sees a cookie that it cannot have cached, and
 * reads the schema again. wr_begin_read sets the bias, which ends when the connection commits the
 * biased cookie for real. */
static void bias_cookie(const wr_file *f, uint8_t *page, int size) {
  static const char magic[] = "SQLite format 3";
  enum { COOKIE_OFFSET = 40 };
  if (size >= WR_MIN_PAGE_BYTES && !f->checkpointing && !f->wrote_cookie && memcmp(page, magic, sizeof magic) == 0) {
    page[COOKIE_OFFSET] ^= f->cookie_bias;
  }
}

/* wr_read reads a main file, its WAL or its journal. */
int wr_read(sq_file *file, void *buffer, int size, sq_int64 offset) {
  wr_file *f = (wr_file *)file;
  wr_file *main_file = f->main != NULL ? f->main : f;
  if (main_file->lock_dropped) return wr_refuse_exclusive();
  int rc = WR_FORWARD(file, xRead, buffer, size, offset);
  if (main_file->cookie_bias != 0 && rc == SQ_OK) bias_cookie(main_file, buffer, size);
  return rc;
}
