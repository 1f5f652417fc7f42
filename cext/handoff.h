/* The structs that a copy of the library shares with its successor after a fork (successor.c).
 * Their layout is fixed. */
#ifndef WALRUST_HANDOFF_H
#define WALRUST_HANDOFF_H

#include <signal.h>
#include <sys/types.h>

#include "sqlite_abi.h"

/* A path given to walrust_register. */
typedef struct wr_registration {
  struct wr_registration *next;
  int count; /* of the list from here on */
  const char *path, *options;
} wr_registration;

/* The functions of libc by which a host sets and sends signals. */
typedef void (*wr_handler)(int);
typedef struct {
  int (*sigaction)(int, const struct sigaction *, struct sigaction *);
  wr_handler (*signal)(int, wr_handler);
  int (*raise)(int);
  int (*kill)(pid_t, int);
} wr_signal_calls;

/* The entry points of a successor, to which the older copy forwards. */
typedef struct {
  int (*open)(sq_vfs *, const char *, sq_file *, int, int *);
  int (*sleep)(sq_vfs *, int);
  char *(*last_error)(void);
  char *(*check_options)(const char *, const char *);
  int (*open_remote)(sq_vfs *, const char *, sq_file *, int, int *);
  int (*delete_file)(sq_vfs *, const char *, int);
  const wr_signal_calls *signal_calls;
  char *(*shut_down)(void);
} wr_copy;

/* The file from which the library was first loaded. */
typedef struct {
  char *path;
  int fd;
  dev_t device;
  ino_t inode;
  off_t size;
} wr_library;

/* What the older copy passes to its successor's entry point. */
typedef struct {
  const sq_function *api;
  sq_vfs *default_vfs;
  wr_library library;
  wr_registration **registered;
  const wr_copy *copy; /* set by the successor */
} wr_handoff;

#endif
