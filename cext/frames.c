/* Joins a transaction's neighbouring writes to the WAL into one. SQLite writes each frame in two
 * calls, in an order that differs between versions. These functions write only bytes that SQLite
 * has asked for, and wal.c decides for how long the bytes may stay in the buffer.
 *
 * A failed write keeps the buffer: SQLite believes that those bytes are written, and may yet
 * try to commit. */
#include "frames.h"

#include <stdlib.h>
#include <string.h>

#include "fork.h"
#include "formats.h"
#include "sqlite_abi.h"

/* The unix VFS cannot write 128 KiB at once. */
enum { INITIAL_BYTES = 8 << 10, MAX_BYTES = 120 << 10 };

static int write_range(const wr_frame_buffer *buffer, sq_file *wal, int from, int to) {
  return from == to ? SQ_OK : wal->pMethods->xWrite(wal, buffer->bytes + from, to - from, buffer->offset + from);
}

int wr_frames_flush(wr_frame_buffer *buffer, sq_file *wal) {
  int rc = SQ_OK;
  if (!wr_forked) { /* in a child the bytes are the parent's to write */
    rc = write_range(buffer, wal, 0, buffer->gap_start);
    if (rc == SQ_OK) rc = write_range(buffer, wal, buffer->gap_end, buffer->size);
  }
  if (rc == SQ_OK) buffer->size = buffer->gap_start = buffer->gap_end = 0;
  return rc;
}

/* wr_frames_reset ends a transaction, after its last flush. */
void wr_frames_reset(wr_frame_buffer *buffer) {
  free(buffer->bytes);
  *buffer = (wr_frame_buffer){0};
}

/* ensure_capacity grows the buffer if need be, and reports whether it can hold size bytes. */
static int ensure_capacity(wr_frame_buffer *buffer, sq_int64 size) {
  if (size <= buffer->capacity) return 1;
  int capacity = size <= INITIAL_BYTES ? INITIAL_BYTES : size > MAX_BYTES / 2 ? MAX_BYTES : 2 * (int)size;
  uint8_t *bytes = size <= MAX_BYTES ? realloc(buffer->bytes, (size_t)capacity) : NULL;
  if (bytes == NULL) return 0;
  buffer->bytes = bytes;
  buffer->capacity = capacity;
  return 1;
}

static int fills_gap(const wr_frame_buffer *buffer, int size, sq_int64 offset) {
  return offset == buffer->offset + buffer->gap_start && size == buffer->gap_end - buffer->gap_start;
}

/* claim_space extends the buffer to cover a write, and returns where the write's bytes go. It returns
 * NULL if the write does not adjoin the buffered bytes, or does not fit. */
static uint8_t *claim_space(wr_frame_buffer *buffer, int size, sq_int64 offset) {
  if (buffer->size == 0) buffer->offset = offset;
  sq_int64 at = offset - buffer->offset;
  if (fills_gap(buffer, size, offset)) {
    buffer->gap_start = buffer->gap_end = 0;
    return buffer->bytes + at;
  }
  int has_gap = buffer->gap_end != 0;
  if (at == -size && !has_gap) { /* the write ends where the buffer begins */
    int fits = ensure_capacity(buffer, (sq_int64)buffer->size + size);
    if (!fits) return NULL;
    memmove(buffer->bytes + size, buffer->bytes, (size_t)buffer->size);
    buffer->offset = offset;
    buffer->size += size;
    return buffer->bytes;
  }
  sq_int64 skipped = at - buffer->size;
  if (skipped < 0 || skipped > (has_gap ? 0 : WR_FRAME_HEADER_BYTES)) return NULL;
  int fits = ensure_capacity(buffer, at + size);
  if (!fits) return NULL;
  if (skipped > 0) {
    buffer->gap_start = buffer->size;
    buffer->gap_end = (int)at;
  }
  buffer->size = (int)at + size;
  return buffer->bytes + at;
}

/* wr_frames_add buffers a write, or makes it at once if it cannot be buffered. */
int wr_frames_add(wr_frame_buffer *buffer, sq_file *wal, const void *bytes, int size, sq_int64 offset) {
  uint8_t *target = claim_space(buffer, size, offset);
  if (target == NULL) {
    int rc = wr_frames_flush(buffer, wal);
    if (rc != SQ_OK) return rc;
    target = claim_space(buffer, size, offset);
  }
  if (target == NULL) return wal->pMethods->xWrite(wal, bytes, size, offset);
  memcpy(target, bytes, (size_t)size);
  return SQ_OK;
}

/* wr_frames_write_last writes the buffer, and only then the given bytes. */
int wr_frames_write_last(wr_frame_buffer *buffer, sq_file *wal, const void *bytes, int size, sq_int64 offset) {
  /* Zeros in the place of the given bytes let the buffer go in one call. */
  if (fills_gap(buffer, size, offset)) {
    uint8_t *gap = claim_space(buffer, size, offset);
    memset(gap, 0, (size_t)size);
  }
  int rc = wr_frames_flush(buffer, wal);
  return rc == SQ_OK ? wal->pMethods->xWrite(wal, bytes, size, offset) : rc;
}

/* wr_frames_write_all writes the buffer and the given bytes, in one call if those bytes follow it. */
int wr_frames_write_all(wr_frame_buffer *buffer, sq_file *wal, const void *bytes, int size, sq_int64 offset) {
  if (buffer->size == 0 || offset != buffer->offset + buffer->size) return wr_frames_write_last(buffer, wal, bytes, size, offset);
  int fits = ensure_capacity(buffer, (sq_int64)buffer->size + size);
  if (!fits) return wr_frames_write_last(buffer, wal, bytes, size, offset);
  memcpy(buffer->bytes + buffer->size, bytes, (size_t)size);
  buffer->size += size;
  int rc = wr_frames_flush(buffer, wal);
  if (rc != SQ_OK) buffer->size -= size; /* SQLite is told that this write failed */
  return rc;
}

/* wr_frames_before_read writes the buffer, if a read overlaps it. */
int wr_frames_before_read(wr_frame_buffer *buffer, sq_file *wal, int size, sq_int64 offset) {
  return offset + size > buffer->offset && offset < buffer->offset + buffer->size ? wr_frames_flush(buffer, wal) : SQ_OK;
}
