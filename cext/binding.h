/* Binds a main file to its replicated database. */
#ifndef WALRUST_BINDING_H
#define WALRUST_BINDING_H

#include "file.h"
#include "sqlite_abi.h"

int wr_any_bound(void);
int wr_bind(wr_file *f, int create);
void wr_unbind(wr_file *f);
void wr_bind_if_main(wr_file *f, sq_connection *db);

#endif
