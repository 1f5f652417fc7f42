/* The paths given to the SQL function walrust_register, each with its options. */
#include "registry.h"

#include <stdlib.h>
#include <string.h>

#include "atomics.h"
#include "handoff.h"

enum { MAX_REGISTRATIONS = 100000 };

/* Newest first. Entries are only ever added, so a fork cannot catch the list halfway. */
static wr_registration *registrations;
wr_registration **wr_registered = &registrations;

/* wr_options_for returns the options registered for a full path, or NULL. */
const char *wr_options_for(const char *path) {
  for (const wr_registration *r = WR_LOAD(*wr_registered); r != NULL; r = r->next) {
    if (strcmp(r->path, path) == 0) return r->options;
  }
  return NULL;
}

/* wr_add_registration returns NULL, or an error message that the caller frees. */
char *wr_add_registration(const char *path, const char *options) {
  const char *known = wr_options_for(path);
  if (known != NULL && strcmp(known, options) == 0) return NULL;
  wr_registration *r = malloc(sizeof *r + strlen(path) + strlen(options) + 2);
  if (r == NULL) return strdup("walrust: out of memory");
  r->path = strcpy((char *)(r + 1), path);
  r->options = strcpy((char *)(r + 1) + strlen(path) + 1, options);
  r->next = WR_LOAD(*wr_registered);
  do {
    r->count = r->next != NULL ? r->next->count + 1 : 1;
    if (r->count > MAX_REGISTRATIONS) {
      free(r);
      return strdup("walrust: a process can register at most 100,000 paths: open the others by URI");
    }
  } while (!__atomic_compare_exchange_n(wr_registered, &r->next, r, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST));
  return NULL;
}
