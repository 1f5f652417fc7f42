/* A buffer that joins a transaction's writes to the WAL. */
#ifndef WALRUST_FRAMES_H
#define WALRUST_FRAMES_H

#include <stdint.h>

#include "sqlite_abi.h"

/* The bytes that a transaction has yet to write to the WAL. */
typedef struct {
  uint8_t *bytes;
  int size, capacity;
  int gap_start, gap_end; /* a part of bytes that SQLite has not written yet, or both 0 */
  sq_int64 offset;        /* of bytes in the WAL */
  sq_int64 furthest;      /* the end of all the transaction's writes, buffered or not */
} wr_frame_buffer;

int wr_frames_flush(wr_frame_buffer *buffer, sq_file *wal);
void wr_frames_reset(wr_frame_buffer *buffer);
int wr_frames_add(wr_frame_buffer *buffer, sq_file *wal, const void *bytes, int size, sq_int64 offset);
int wr_frames_write_last(wr_frame_buffer *buffer, sq_file *wal, const void *bytes, int size, sq_int64 offset);
int wr_frames_write_all(wr_frame_buffer *buffer, sq_file *wal, const void *bytes, int size, sq_int64 offset);
int wr_frames_before_read(wr_frame_buffer *buffer, sq_file *wal, int size, sq_int64 offset);

#endif
