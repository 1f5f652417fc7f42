/* Calls into SQLite for Go. */
#ifndef WALRUST_SQLITE_CALLS_H
#define WALRUST_SQLITE_CALLS_H

#include "sqlite_abi.h"

int wr_open_connection(const char *path, sq_connection **db);
void wr_remove_authorizer(sq_connection *db);
int wr_close_connection(sq_connection *db);
int wr_query(sq_connection *db, const char *sql, char *text, int size);
int wr_file_read(sq_file *file, void *buffer, int size, sq_int64 offset);
int wr_file_size(sq_file *file, sq_int64 *size);
int wr_file_map(sq_file *file, int segment, int size, int extend, void **memory);
int wr_file_lock(sq_file *file, int slot, int flags);

#endif
