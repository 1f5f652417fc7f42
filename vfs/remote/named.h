#include <stdint.h>

/* wr_named_exists reports whether SQLite has a VFS called name. */
int wr_named_exists(const char *name);

/* wr_named_add registers a VFS called name that sends databases to the VFS called target,
 * and hides target from SQLite. It copies name, and returns a SQLite result code. */
int wr_named_add(const char *name, const char *target, uintptr_t registration);

/* wr_named_opening returns the registration of the VFS whose xOpen this thread is in. */
uintptr_t wr_named_opening(void);
