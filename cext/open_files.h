/* The main files of this process's replicated connections. */
#ifndef WALRUST_OPEN_FILES_H
#define WALRUST_OPEN_FILES_H

#include "file.h"
#include "sqlite_abi.h"

void wr_track_file(wr_file *f);
void wr_untrack_file(wr_file *f);
wr_file *wr_main_file_of(const char *name);
wr_file *wr_files_committed_by(const void *committer);
int wr_knows_connection(sq_connection *db);

#endif
