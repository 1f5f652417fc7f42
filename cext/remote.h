/* The "walrust-remote" VFS. */
#ifndef WALRUST_REMOTE_H
#define WALRUST_REMOTE_H

#include "sqlite_abi.h"

int wr_remote_open(sq_vfs *vfs, const char *name, sq_file *file, int flags, int *out_flags);
int wr_register_remote(const sq_vfs *model);

#endif
