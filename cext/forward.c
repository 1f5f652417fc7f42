/* The I/O methods that only pass a call on to the default VFS's file.
 * https://sqlite.org/c3ref/io_methods.html */
#include "forward.h"

int wr_forward_close(sq_file *file) { return CALL(file, xClose); }
int wr_forward_truncate(sq_file *file, sq_int64 size) { return CALL(file, xTruncate, size); }
int wr_forward_sync(sq_file *file, int flags) { return CALL(file, xSync, flags); }
int wr_forward_size(sq_file *file, sq_int64 *size) { return CALL(file, xFileSize, size); }
int wr_forward_lock(sq_file *file, int level) { return CALL(file, xLock, level); }
int wr_forward_unlock(sq_file *file, int level) { return CALL(file, xUnlock, level); }
int wr_forward_check_reserved(sq_file *file, int *out) { return CALL(file, xCheckReservedLock, out); }
int wr_forward_control(sq_file *file, int operation, void *argument) { return CALL(file, xFileControl, operation, argument); }
int wr_forward_sector_size(sq_file *file) { return CALL(file, xSectorSize); }
int wr_forward_characteristics(sq_file *file) { return CALL(file, xDeviceCharacteristics); }
