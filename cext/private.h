/* The node's private connection to a database. */
#ifndef WALRUST_PRIVATE_H
#define WALRUST_PRIVATE_H

#include "database.h"

/* Set while this thread opens a private connection, so that xOpen can tell it from an application's. */
extern __thread wr_database *wr_connecting;

int wr_private_open(wr_database *d);
int wr_private_close(wr_database *d);
int wr_any_private(void);
void wr_close_all_private(void);

#endif
