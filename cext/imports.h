/* Redirects the host's calls of libc functions. */
#ifndef WALRUST_IMPORTS_H
#define WALRUST_IMPORTS_H

typedef struct {
  const char *name;
  void *original, *replacement;
  int wrapped; /* the linker would bind the name to something other than original, as with LD_PRELOAD */
} wr_redirection;

void *wr_libc_function(const char *name);
int wr_redirect_imports(const wr_redirection *redirections);

#endif
