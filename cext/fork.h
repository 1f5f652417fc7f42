/* Whether this process is a forked child, and what makes a fork safe. */
#ifndef WALRUST_FORK_H
#define WALRUST_FORK_H

/* Set in a child. This copy of the library must then never call Go. */
extern int wr_forked;
/* Set in a child that may have inherited one of SQLite's mutexes locked. */
extern int wr_forked_inside_sqlite;

void wr_enter_sqlite(void);
void wr_leave_sqlite(void);
int wr_open_unshared(const char *path);
void wr_set_unshared(int fd, int on);
void wr_close_unshared(int fd);
void wr_close_all_unshared(void);
void wr_before_fork(void);
void wr_after_fork_in_parent(void);
void wr_mark_forked(void);

#endif
