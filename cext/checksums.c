/* Completes the WAL checksums that SQLite before 3.50.2 leaves out.
 *
 * Once a transaction has overwritten one of its own frames, SQLite appends frames with
 * a blank salt and checksum. At commit it reads the checksum that precedes the first
 * overwritten frame, and fills in the rest from there. Old versions still start there
 * when a savepoint has rolled that frame back. The frames before it then stay blank,
 * and a crash would lose this commit and all after it. */
#include "checksums.h"

#include <stdlib.h>
#include <string.h>

#include "formats.h"
#include "sqlite_abi.h"

/* See https://sqlite.org/fileformat2.html#walformat. */
enum { WAL_PAGE_SIZE_AT = 8, WAL_SUM_AT = 24, FRAME_SALT_AT = 8, FRAME_SUM_AT = 16 };

static uint32_t get_uint32(const uint8_t *b, int big_endian) {
  uint32_t little = (uint32_t)b[3] << 24 | (uint32_t)b[2] << 16 | (uint32_t)b[1] << 8 | b[0];
  return big_endian ? __builtin_bswap32(little) : little;
}

static void put_big_endian(uint8_t *b, uint32_t value) {
  for (int i = 0; i < 4; i++) b[i] = (uint8_t)(value >> (24 - 8 * i));
}

static void add_to_checksum(uint32_t sum[2], const uint8_t *bytes, int size, int big_endian) {
  for (int i = 0; i < size; i += 8) {
    sum[0] += get_uint32(bytes + i, big_endian) + sum[1];
    sum[1] += get_uint32(bytes + i + 4, big_endian) + sum[0];
  }
}

static int is_blank(const uint8_t *frame) {
  static const uint8_t zeros[WR_FRAME_HEADER_BYTES - FRAME_SALT_AT];
  return memcmp(frame + FRAME_SALT_AT, zeros, sizeof zeros) == 0;
}

/* fill_frames completes the frames at offsets first to last. On entry, checksum is the running
 * checksum before the first frame. On return it is the last frame's. */
static int fill_frames(sq_file *wal, const uint8_t *header, int frame_bytes, sq_int64 first, sq_int64 last, uint8_t *checksum) {
  uint8_t *frame = malloc((size_t)frame_bytes);
  int rc = frame == NULL ? SQ_NOMEM : SQ_OK, big_endian = header[3] & 1;
  uint32_t sum[2] = {get_uint32(checksum, 1), get_uint32(checksum + 4, 1)};
  for (sq_int64 at = first; at <= last && rc == SQ_OK; at += frame_bytes) {
    rc = wal->pMethods->xRead(wal, frame, frame_bytes, at);
    if (rc != SQ_OK) break;
    add_to_checksum(sum, frame, FRAME_SALT_AT, big_endian);
    add_to_checksum(sum, frame + WR_FRAME_HEADER_BYTES, frame_bytes - WR_FRAME_HEADER_BYTES, big_endian);
    put_big_endian(checksum, sum[0]);
    put_big_endian(checksum + 4, sum[1]);
    memcpy(frame + FRAME_SALT_AT, header + WR_WAL_SALT_OFFSET, FRAME_SUM_AT - FRAME_SALT_AT);
    memcpy(frame + FRAME_SUM_AT, checksum, WR_CHECKSUM_BYTES);
    rc = wal->pMethods->xWrite(wal, frame, WR_FRAME_HEADER_BYTES, at);
  }
  free(frame);
  return rc;
}

/* wr_read_checksum answers SQLite's read of the checksum at offset, after completing every blank
 * frame up to there. It stops at the commit frame, which a rollback may have left before offset. */
int wr_read_checksum(sq_file *wal, uint8_t *checksum, sq_int64 offset, sq_int64 commit_frame) {
  uint8_t header[WR_WAL_HEADER_BYTES], frame[WR_FRAME_HEADER_BYTES];
  int rc = wal->pMethods->xRead(wal, header, sizeof header, 0);
  if (rc != SQ_OK) return rc;
  int frame_bytes = WR_FRAME_HEADER_BYTES + (int)get_uint32(header + WAL_PAGE_SIZE_AT, 1);
  sq_int64 last = offset - FRAME_SUM_AT < commit_frame ? offset - FRAME_SUM_AT : commit_frame, last_complete = last;
  for (; last_complete >= WR_WAL_HEADER_BYTES; last_complete -= frame_bytes) {
    rc = wal->pMethods->xRead(wal, frame, sizeof frame, last_complete);
    if (rc != SQ_OK) return rc;
    if (!is_blank(frame)) break;
  }
  memcpy(checksum, last_complete >= WR_WAL_HEADER_BYTES ? frame + FRAME_SUM_AT : header + WAL_SUM_AT, WR_CHECKSUM_BYTES);
  return last_complete == last ? SQ_OK : fill_frames(wal, header, frame_bytes, last_complete + frame_bytes, last, checksum);
}
