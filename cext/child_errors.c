/* Reports errors in a forked child, where this copy of the library cannot call Go's package report. */
#include "child_errors.h"

#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "host.h"
#include "sqlite_abi.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER; /* guards last_error */
static char last_error[512];

/* wr_report_in_child does what package report would, if Go were running. */
void wr_report_in_child(const char *subject, const char *problem) {
  char line[sizeof last_error + 16];
  pthread_mutex_lock(&mutex);
  snprintf(last_error, sizeof last_error, "%s %s", subject, problem);
  snprintf(line, sizeof line, "walrust: %s", last_error);
  pthread_mutex_unlock(&mutex);
  dprintf(STDERR_FILENO, "%s\n", line);
  wr_log(line);
}

/* wr_child_error returns the last error of wr_report_in_child for the caller to free, or NULL. */
char *wr_child_error(void) {
  pthread_mutex_lock(&mutex);
  char *text = last_error[0] ? strdup(last_error) : NULL;
  pthread_mutex_unlock(&mutex);
  return text;
}

/* wr_clear_child_error lets walrust_last_error show the successor's errors from now on. */
void wr_clear_child_error(void) {
  pthread_mutex_lock(&mutex);
  last_error[0] = 0;
  pthread_mutex_unlock(&mutex);
}

/* wr_refuse_inherited fails the use of a connection that was opened before the fork. */
int wr_refuse_inherited(const char *path) {
  wr_report_in_child(path, "has a connection that was opened before a fork: close it before forking, and open another in the child");
  return SQ_CANTOPEN;
}

/* wr_reset_child_error_mutex runs in a new child, which may have inherited the mutex locked. */
void wr_reset_child_error_mutex(void) { mutex = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER; }
