/* The host process: its clock, its environment and its exit. */
#define _GNU_SOURCE
#include "process.h"

#include <time.h>
#include <unistd.h>

int wr_is_library; /* and not part of a Go program, which ends without C's help */

/* wr_now_ns is the clock of clock.System's Elapsed. */
int64_t wr_now_ns(void) {
  struct timespec now;
  clock_gettime(CLOCK_BOOTTIME, &now);
  return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

void wr_sleep_ns(int64_t nanoseconds) {
  struct timespec span = {.tv_sec = nanoseconds / 1000000000, .tv_nsec = nanoseconds % 1000000000};
  nanosleep(&span, NULL);
}

char **wr_environment(void) { return environ; }
