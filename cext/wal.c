/* The I/O methods of a WAL: where a commit meets the second pass of the gate. https://sqlite.org/c3ref/io_methods.html
 *
 * A write is understood by its offset in the file (https://sqlite.org/fileformat2.html#walformat),
 * and never by its size or by the write before it. Writes stay in the buffer (frames.c) only while
 * SQLite cannot yet publish them, which is until the commit frame may be whole. */
#include "wal.h"

#include <stddef.h>
#include <stdint.h>

#include "checksums.h"
#include "child_errors.h"
#include "file.h"
#include "formats.h"
#include "forward.h"
#include "frames.h"
#include "gate.h"
#include "layers.h"
#include "read.h"
#include "refusals.h"
#include "restart.h"
#include "sqlite_abi.h"
#include "superjournal.h"

enum { MAX_RESTARTED_WAL_BYTES = 32 << 20 };

/* A frame begins with its page's number. The database's size follows, and is zero except in a commit frame. */
enum { PAGE_NUMBER_END = 4, COMMIT_MARK_END = 8 };

/* shrink empties a WAL that a long reader or a large transaction has made large, as it
 * restarts. No reader uses it then, and its old frames are all checkpointed. */
static void shrink(sq_file *file) {
  sq_int64 size = 0;
  if (WR_FORWARD(file, xFileSize, &size) == SQ_OK && size > MAX_RESTARTED_WAL_BYTES) WR_FORWARD(file, xTruncate, 0);
}

/* field returns the bytes of a write that lie between two offsets of the file, as a big-endian number. */
static uint32_t field(const uint8_t *bytes, int size, sq_int64 offset, sq_int64 from, sq_int64 to) {
  uint32_t value = 0;
  for (sq_int64 at = from; at < to; at++) value = value << 8 | (at >= offset && at < offset + size ? bytes[at - offset] : 0);
  return value;
}

/* inspect_write makes the second pass of the gate if the write marks a frame as a commit. */
static int inspect_write(wr_file *f, const uint8_t *bytes, int size, sq_int64 offset) {
  sq_int64 frame = WR_WAL_HEADER_BYTES;
  if (offset > frame) frame += (offset - frame) / f->frame_bytes * f->frame_bytes;
  for (; frame < offset + size; frame += f->frame_bytes) {
    if (frame + COMMIT_MARK_END <= offset) continue;
    if (!f->committing && field(bytes, size, offset, frame + PAGE_NUMBER_END, frame + COMMIT_MARK_END) != 0) {
      int rc = wr_prepare_wait(f);
      if (rc == SQ_OK) rc = wr_begin_commit(f);
      if (rc != SQ_OK) return rc;
      f->commit_frame = frame;
    }
    if (f->cookie_bias != 0 && field(bytes, size, offset, frame, frame + PAGE_NUMBER_END) == 1) f->wrote_cookie = 1;
  }
  return SQ_OK;
}

static int wal_write(sq_file *file, const void *bytes, int size, sq_int64 offset) {
  wr_file *f = ((wr_file *)file)->main;
  wr_frame_buffer *buffer = &f->frames;
  int rc = wr_check_usable(f);
  if (rc != SQ_OK) return rc;
  if (offset == 0 && size >= WR_WAL_HEADER_BYTES) wr_record_wal_header(f, bytes);
  if (offset == 0 && buffer->furthest == 0) shrink(file);
  rc = inspect_write(f, bytes, size, offset);
  if (rc != SQ_OK) return rc;

  sq_int64 commit_end = f->commit_frame + f->frame_bytes;
  int commit_frame_was_whole = f->committing && buffer->furthest >= commit_end;
  if (offset + size > buffer->furthest) buffer->furthest = offset + size;
  int commit_frame_is_whole = f->committing && buffer->furthest >= commit_end;
  /* A shim below may tell pages from headers by the size of a write, so it gets SQLite's writes unchanged. */
  int cannot_buffer = f->has_lower_shim || !f->writing || offset < WR_WAL_HEADER_BYTES;
  /* SQLite 3.55 writes a commit frame's header after its page, so that a process that dies
   * between them leaves no commit mark before a stale page. That order is kept. */
  if (commit_frame_was_whole || cannot_buffer) return wr_frames_write_last(buffer, WR_REAL(file), bytes, size, offset);
  if (commit_frame_is_whole) return wr_frames_write_all(buffer, WR_REAL(file), bytes, size, offset);
  return wr_frames_add(buffer, WR_REAL(file), bytes, size, offset);
}

/* wr_flush_wal writes what a connection's transaction has buffered. f is the main file. */
int wr_flush_wal(wr_file *f) { return f->frames.size == 0 ? SQ_OK : wr_frames_flush(&f->frames, f->wal->real); }

static int wal_read(sq_file *file, void *buffer, int size, sq_int64 offset) {
  wr_file *f = ((wr_file *)file)->main;
  int reads_checksum = size == WR_CHECKSUM_BYTES && f->committing;
  if (reads_checksum && wr_is_inherited(f)) return wr_refuse_inherited(f->name);
  int rc = reads_checksum ? wr_flush_wal(f) : wr_frames_before_read(&f->frames, WR_REAL(file), size, offset);
  if (rc != SQ_OK) return rc;
  return reads_checksum ? wr_read_checksum(WR_REAL(file), buffer, offset, f->commit_frame) : wr_read(file, buffer, size, offset);
}

static int wal_truncate(sq_file *file, sq_int64 size) {
  int rc = wr_flush_wal(((wr_file *)file)->main);
  return rc == SQ_OK ? WR_FORWARD(file, xTruncate, size) : rc;
}

static int wal_size(sq_file *file, sq_int64 *size) {
  int rc = wr_flush_wal(((wr_file *)file)->main);
  return rc == SQ_OK ? WR_FORWARD(file, xFileSize, size) : rc;
}

static int wal_sync(sq_file *file, int flags) {
  wr_file *f = ((wr_file *)file)->main;
  int rc = wr_flush_wal(f);
  if (rc != SQ_OK) return rc;
  /* With durability=fsync a commit syncs later, outside the lock and with others. */
  if (f->committing && f->binding.durability == WR_FSYNC) return SQ_OK;
  return WR_FORWARD(file, xSync, flags);
}

static int wal_close(sq_file *file) {
  wr_file *f = ((wr_file *)file)->main;
  wr_flush_wal(f);
  wr_frames_reset(&f->frames);
  f->wal = NULL;
  return WR_FORWARD(file, xClose);
}

/* wr_open_wal joins a WAL to its main file, whose page size is fixed from now on. */
int wr_open_wal(wr_file *wal) {
  enum { PAGE_SIZE_OFFSET = 16 };
  wr_file *f = wal->main;
  uint8_t header[WR_DATABASE_HEADER_BYTES];
  int rc = WR_FORWARD(f, xRead, header, sizeof header, 0);
  if (rc == SQ_OK) rc = wr_check_reserved_bytes(f, header);
  if (rc != SQ_OK) return rc;
  int page_size = header[PAGE_SIZE_OFFSET] << 8 | header[PAGE_SIZE_OFFSET + 1] << 16;
  if (page_size < WR_MIN_PAGE_BYTES || (page_size & (page_size - 1)) != 0) return SQ_NOTADB;
  f->frame_bytes = WR_FRAME_HEADER_BYTES + page_size;
  f->wal = wal;
  return SQ_OK;
}

const sq_io_methods wr_wal_methods = {
    .iVersion = 1,
    .xClose = wal_close,
    .xRead = wal_read,
    .xWrite = wal_write,
    .xTruncate = wal_truncate,
    .xSync = wal_sync,
    .xFileSize = wal_size,
    WR_FORWARDED_METHODS,
};
