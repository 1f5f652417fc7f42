/* SQLite writes each WAL frame in two calls. These gather a transaction's frames
 * into as few writes as they fit in.
 *
 * Nobody else can look at a frame until its commit is published, so frames are held
 * only until the commit frame is whole. A failed write keeps them: SQLite believes
 * that they are written, and may yet try to commit. */
#include <stdlib.h>
#include <string.h>

#include "shim.h"

/* The unix VFS cannot write 128 KiB at once. */
enum { FIRST_BYTES = 8 << 10, MOST_BYTES = 120 << 10 };

int wr_frames_flush(wr_frames *held, sq_file *wal) {
  if (wr_forked) held->size = 0; /* they are the parent's to write */
  int rc = held->size == 0 ? SQ_OK : wal->pMethods->xWrite(wal, held->bytes, held->size, held->offset);
  if (rc == SQ_OK) held->size = 0;
  return rc;
}

/* wr_frames_drop ends a transaction. Any frames still held have been rolled back. */
void wr_frames_drop(wr_frames *held) {
  free(held->bytes);
  *held = (wr_frames){0};
}

static int make_room(wr_frames *held, int size) {
  if (size <= held->room) return 1;
  int room = size <= FIRST_BYTES ? FIRST_BYTES : size > MOST_BYTES / 2 ? MOST_BYTES : 2 * size;
  uint8_t *bytes = size <= MOST_BYTES ? realloc(held->bytes, (size_t)room) : NULL;
  if (bytes == NULL) return 0;
  held->bytes = bytes;
  held->room = room;
  return 1;
}

/* wr_frames_write adds to what is held. With now, it is all written before the return. */
int wr_frames_write(wr_frames *held, sq_file *wal, const void *bytes, int size, sq_int64 offset, int now) {
  if (held->size > 0 && (offset != held->offset + held->size || !make_room(held, held->size + size))) {
    int rc = wr_frames_flush(held, wal);
    if (rc != SQ_OK) return rc;
  }
  if (held->size == 0 && (now || !make_room(held, size))) return wal->pMethods->xWrite(wal, bytes, size, offset);
  if (held->size == 0) held->offset = offset;
  memcpy(held->bytes + held->size, bytes, (size_t)size);
  held->size += size;
  int rc = now ? wr_frames_flush(held, wal) : SQ_OK;
  if (rc != SQ_OK) held->size -= size; /* SQLite knows that this one failed */
  return rc;
}

/* wr_frames_before_read writes what is held, if the read needs it. */
int wr_frames_before_read(wr_frames *held, sq_file *wal, int size, sq_int64 offset) {
  return offset + size > held->offset && offset < held->offset + held->size ? wr_frames_flush(held, wal) : SQ_OK;
}
