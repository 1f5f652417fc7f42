/* SQLite writes each WAL frame in two calls, in an order that differs between versions.
 * These functions gather neighbouring writes into one. They write only bytes that SQLite
 * has asked for, and wal.c decides for how long the bytes may be held.
 *
 * A failed write keeps what is held: SQLite believes that it is written, and may yet
 * try to commit. */
#include <stdlib.h>
#include <string.h>

#include "shim.h"

/* The unix VFS cannot write 128 KiB at once. */
enum { FIRST_BYTES = 8 << 10, MAX_BYTES = 120 << 10 };

static int write_range(const wr_frames *held, sq_file *wal, int from, int to) {
  return from == to ? SQ_OK : wal->pMethods->xWrite(wal, held->bytes + from, to - from, held->offset + from);
}

int wr_frames_flush(wr_frames *held, sq_file *wal) {
  int rc = SQ_OK;
  if (!wr_forked) { /* in a child they are the parent's to write */
    rc = write_range(held, wal, 0, held->gap_start);
    if (rc == SQ_OK) rc = write_range(held, wal, held->gap_end, held->size);
  }
  if (rc == SQ_OK) held->size = held->gap_start = held->gap_end = 0;
  return rc;
}

/* wr_frames_reset ends a transaction, after its last flush. */
void wr_frames_reset(wr_frames *held) {
  free(held->bytes);
  *held = (wr_frames){0};
}

static int make_room(wr_frames *held, sq_int64 size) {
  if (size <= held->room) return 1;
  int room = size <= FIRST_BYTES ? FIRST_BYTES : size > MAX_BYTES / 2 ? MAX_BYTES : 2 * (int)size;
  uint8_t *bytes = size <= MAX_BYTES ? realloc(held->bytes, (size_t)room) : NULL;
  if (bytes == NULL) return 0;
  held->bytes = bytes;
  held->room = room;
  return 1;
}

static int fills_gap(const wr_frames *held, int size, sq_int64 offset) {
  return offset == held->offset + held->gap_start && size == held->gap_end - held->gap_start;
}

/* place returns where a write goes among the held bytes, or NULL if it does not adjoin them. */
static uint8_t *place(wr_frames *held, int size, sq_int64 offset) {
  if (held->size == 0) held->offset = offset;
  sq_int64 at = offset - held->offset;
  if (fills_gap(held, size, offset)) {
    held->gap_start = held->gap_end = 0;
    return held->bytes + at;
  }
  int has_gap = held->gap_end != 0;
  if (at == -size && !has_gap && make_room(held, (sq_int64)held->size + size)) {
    memmove(held->bytes + size, held->bytes, (size_t)held->size);
    held->offset = offset;
    held->size += size;
    return held->bytes;
  }
  sq_int64 skipped = at - held->size;
  if (skipped < 0 || skipped > (has_gap ? 0 : WR_FRAME_HEADER_BYTES) || !make_room(held, at + size)) return NULL;
  if (skipped > 0) {
    held->gap_start = held->size;
    held->gap_end = (int)at;
  }
  held->size = (int)at + size;
  return held->bytes + at;
}

/* wr_frames_hold adds a write to those held, or makes it at once if it cannot be held. */
int wr_frames_hold(wr_frames *held, sq_file *wal, const void *bytes, int size, sq_int64 offset) {
  uint8_t *target = place(held, size, offset);
  if (target == NULL) {
    int rc = wr_frames_flush(held, wal);
    if (rc != SQ_OK) return rc;
    target = place(held, size, offset);
  }
  if (target == NULL) return wal->pMethods->xWrite(wal, bytes, size, offset);
  memcpy(target, bytes, (size_t)size);
  return SQ_OK;
}

/* wr_frames_write_last writes all that is held, and only then the given bytes. */
int wr_frames_write_last(wr_frames *held, sq_file *wal, const void *bytes, int size, sq_int64 offset) {
  /* Zeros in the place of the given bytes let the held ones go in one call. */
  if (fills_gap(held, size, offset)) memset(place(held, size, offset), 0, (size_t)size);
  int rc = wr_frames_flush(held, wal);
  return rc == SQ_OK ? wal->pMethods->xWrite(wal, bytes, size, offset) : rc;
}

/* wr_frames_write_all writes all that is held and the given bytes, in one call if they follow. */
int wr_frames_write_all(wr_frames *held, sq_file *wal, const void *bytes, int size, sq_int64 offset) {
  if (held->size == 0 || offset != held->offset + held->size || !make_room(held, (sq_int64)held->size + size)) {
    return wr_frames_write_last(held, wal, bytes, size, offset);
  }
  memcpy(held->bytes + held->size, bytes, (size_t)size);
  held->size += size;
  int rc = wr_frames_flush(held, wal);
  if (rc != SQ_OK) held->size -= size; /* SQLite knows that this one failed */
  return rc;
}

/* wr_frames_before_read writes what is held, if the read needs it. */
int wr_frames_before_read(wr_frames *held, sq_file *wal, int size, sq_int64 offset) {
  return offset + size > held->offset && offset < held->offset + held->size ? wr_frames_flush(held, wal) : SQ_OK;
}
