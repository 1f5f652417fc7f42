/* The host's SQLite. */
#ifndef WALRUST_HOST_H
#define WALRUST_HOST_H

#include "sqlite_abi.h"

/* Both are set once, as the extension starts. */
extern const sq_function *wr_api;
extern sq_vfs *wr_default_vfs; /* the VFS that walrust wraps */

/* SQ(name, return type, parameter types...) is that function of the host's SQLite. */
#define SQ(name, result, ...) ((result(*)(__VA_ARGS__))wr_api[SQ_API_##name])

const char *wr_sqlite_version(void);
const char *wr_uri_key(const char *name, int n);
const char *wr_uri_value(const char *key);
int wr_uri_asks_for_replication(const char *name);
char *wr_sqlite_string(const char *text);
void wr_log(const char *text);

#endif
