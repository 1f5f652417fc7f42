/* The entry points: wr_load for the loadable library, and walrust_auto_init for a Go program. */
#ifndef WALRUST_EXTENSION_H
#define WALRUST_EXTENSION_H

#include "sqlite_abi.h"

int walrust_auto_init(sq_connection *db, char **error, const sq_function *api);
int wr_load(sq_connection *db, char **error, const sq_function *api);

#endif
