/* As much of the sqlite3 shell as the harness uses, to link with any amalgamation. */
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { CONNECTIONS = 5 };

static sqlite3 *connections[CONNECTIONS], **current = connections;
static FILE *log_file;

static void log_message(void *unused, int code, const char *message) {
  (void)unused;
  if (log_file == NULL) return;
  fprintf(log_file, "(%d) %s\n", code, message);
  fflush(log_file);
}

static void fail(const char *message, int code) { fprintf(stderr, "Error: %s (%d)\n", message, code); }

static void open_database(const char *name) {
  sqlite3_close(*current);
  int rc = sqlite3_open_v2(name, current, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI, NULL);
  if (rc == SQLITE_OK) return;
  fail(sqlite3_errmsg(*current), rc);
  sqlite3_close(*current);
  sqlite3_open(":memory:", current);
}

static int print_row(void *unused, int count, char **values, char **names) {
  (void)unused, (void)names;
  for (int i = 0; i < count; i++) printf("%s%c", values[i] != NULL ? values[i] : "", i + 1 < count ? '\x1f' : '\x1e');
  return 0;
}

static void load(const char *library) {
  char *message = NULL;
  sqlite3_enable_load_extension(*current, 1);
  if (sqlite3_load_extension(*current, library, NULL, &message) != SQLITE_OK) fail(message, SQLITE_ERROR);
  sqlite3_free(message);
}

static void run_command(char *line) {
  const char *name = strsep(&line, " ");
  if (line[0] == '\'') line = strtok(line, "'");
  if (strcmp(name, ".print") == 0) {
    puts(line);
    fflush(stdout);
  } else if (strcmp(name, ".connection") == 0) {
    current = &connections[atoi(line)];
  } else if (strcmp(name, ".open") == 0) {
    open_database(line);
  } else if (strcmp(name, ".timeout") == 0) {
    sqlite3_busy_timeout(*current, atoi(line));
  } else if (strcmp(name, ".load") == 0) {
    load(line);
  } else if (strcmp(name, ".log") == 0) {
    log_file = fopen(line, "w");
  } else {
    fail("unknown command", SQLITE_ERROR);
  }
}

int main(void) {
  sqlite3_config(SQLITE_CONFIG_LOG, log_message, NULL);
  open_database(":memory:");
  char *line = NULL;
  for (size_t capacity = 0; getline(&line, &capacity, stdin) > 0;) {
    line[strcspn(line, "\n")] = 0;
    if (line[0] == '.') {
      run_command(line);
    } else if (sqlite3_exec(*current, line, print_row, NULL, NULL) != SQLITE_OK) {
      fail(sqlite3_errmsg(*current), sqlite3_extended_errcode(*current));
    }
  }
  for (int i = 0; i < CONNECTIONS; i++) sqlite3_close(connections[i]);
  free(line);
  return 0;
}
