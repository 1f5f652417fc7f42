/* The "walrust" VFS. */
#ifndef WALRUST_VFS_H
#define WALRUST_VFS_H

#include "sqlite_abi.h"

int wr_vfs_open(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags);
int wr_vfs_sleep(sq_vfs *vfs, int microseconds);
int wr_vfs_delete(sq_vfs *vfs, const char *name, int sync);
int wr_register_vfs(void);
void wr_intercept_default_vfs(void);

#endif
