/* The host process: its clock and its environment. */
#define _GNU_SOURCE
#include "process.h"

#include <time.h>
#include <unistd.h>

int wr_is_library;

/* wr_now_ns reads the same clock as clock.System's Elapsed, which counts suspend. */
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
