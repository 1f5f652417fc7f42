/* Sizes and places in SQLite's files.
 * https://sqlite.org/fileformat2.html and https://sqlite.org/walformat.html */
#ifndef WALRUST_FORMATS_H
#define WALRUST_FORMATS_H

enum { WR_MIN_PAGE_BYTES = 512, WR_DATABASE_HEADER_BYTES = 100 };
enum { WR_WAL_HEADER_BYTES = 32, WR_WAL_SALT_OFFSET = 16, WR_FRAME_HEADER_BYTES = 24, WR_CHECKSUM_BYTES = 8 };

/* Fields of the wal-index header. */
enum { WR_INDEX_FRAMES_OFFSET = 16, WR_INDEX_SALT_OFFSET = 32, WR_INDEX_CHECKSUM_OFFSET = 40 };

/* The wal-index locks. A restart takes every read lock but the first, in one call. */
enum { WR_WRITE_SLOT = 0, WR_CHECKPOINT_SLOT = 1, WR_FIRST_READ_SLOT = 3, WR_RESTART_SLOT = 4, WR_RESTART_SLOTS = 4 };

#endif
