/* The I/O methods that only pass a call on to the default VFS's file.
 * https://sqlite.org/c3ref/io_methods.html */
#include "forward.h"

#include "sqlite_abi.h"

int wr_forward_close(sq_file *file) { return WR_FORWARD(file, xClose); }
int wr_forward_truncate(sq_file *file, sq_int64 size) { return WR_FORWARD(file, xTruncate, size); }
int wr_forward_sync(sq_file *file, int flags) { return WR_FORWARD(file, xSync, flags); }
int wr_forward_size(sq_file *file, sq_int64 *size) { return WR_FORWARD(file, xFileSize, size); }
int wr_forward_lock(sq_file *file, int level) { return WR_FORWARD(file, xLock, level); }
int wr_forward_unlock(sq_file *file, int level) { return WR_FORWARD(file, xUnlock, level); }
int wr_forward_check_reserved(sq_file *file, int *out) { return WR_FORWARD(file, xCheckReservedLock, out); }
int wr_forward_control(sq_file *file, int operation, void *argument) { return WR_FORWARD(file, xFileControl, operation, argument); }
int wr_forward_sector_size(sq_file *file) { return WR_FORWARD(file, xSectorSize); }
int wr_forward_characteristics(sq_file *file) { return WR_FORWARD(file, xDeviceCharacteristics); }
