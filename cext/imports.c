/* Redirects the calls that the host's program and libraries make to a function of libc.
 * Each object calls such a function through a slot of its global offset table, which the
 * dynamic linker fills, and which this file overwrites.
 * https://refspecs.linuxfoundation.org/elf/gabi4+/ch5.dynamic.html */
#define _GNU_SOURCE
#include "imports.h"

#include <dlfcn.h>
#include <errno.h>
#include <link.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "atomics.h"
#include "fork.h"

/* How often a scan starts over because another thread has loaded a library. */
enum { SCAN_TRIES = 3 };

typedef struct {
  const wr_redirection *redirections;
  unsigned long long loads; /* how many objects the linker had loaded before the scan */
  int outdated, error;
} scan;

/* wr_libc_function returns the function that a redirected name stood for. */
void *wr_libc_function(const char *name) { return dlsym(RTLD_NEXT, name); }

static const Elf64_Phdr *find_segment(const struct dl_phdr_info *object, uint32_t type, uintptr_t address) {
  for (const Elf64_Phdr *s = object->dlpi_phdr; s < object->dlpi_phdr + object->dlpi_phnum; s++) {
    if (s->p_type == type && (address == 0 || address - object->dlpi_addr - s->p_vaddr < s->p_memsz)) return s;
  }
  return NULL;
}

static uintptr_t dynamic_value(const struct dl_phdr_info *object, int64_t tag) {
  const Elf64_Phdr *segment = find_segment(object, PT_DYNAMIC, 0);
  if (segment == NULL) return 0;
  for (const Elf64_Dyn *entry = (const Elf64_Dyn *)(object->dlpi_addr + segment->p_vaddr); entry->d_tag != DT_NULL; entry++) {
    if (entry->d_tag == tag) return entry->d_un.d_val;
  }
  return 0;
}

/* The linker relocates these addresses only where the dynamic section is writable. */
static const void *dynamic_table(const struct dl_phdr_info *object, int64_t tag) {
  uintptr_t address = dynamic_value(object, tag);
  if (address == 0) return NULL;
  return (const void *)(find_segment(object, PT_LOAD, address) != NULL ? address : address + object->dlpi_addr);
}

/* overwrite returns 0 or an errno. The linker has made the whole pages of the RELRO segment read-only. */
static int overwrite(const struct dl_phdr_info *object, void **slot, void *value) {
  uintptr_t page_bytes = (uintptr_t)sysconf(_SC_PAGESIZE), page = (uintptr_t)slot & ~(page_bytes - 1);
  const Elf64_Phdr *relro = find_segment(object, PT_GNU_RELRO, 0);
  uintptr_t start = relro != NULL ? object->dlpi_addr + relro->p_vaddr : 0;
  int read_only = relro != NULL && page + page_bytes > start && page + page_bytes <= start + relro->p_memsz;
  int rc = read_only ? mprotect((void *)page, page_bytes, PROT_READ | PROT_WRITE) : 0;
  if (rc != 0) return errno;
  WR_STORE(*slot, value);
  if (read_only) rc = mprotect((void *)page, page_bytes, PROT_READ);
  return rc != 0 ? errno : 0;
}

static void redirect_table(scan *s, const struct dl_phdr_info *object, int64_t table_tag, int64_t size_tag) {
  const Elf64_Rela *table = dynamic_table(object, table_tag);
  const Elf64_Sym *symbols = dynamic_table(object, DT_SYMTAB);
  const char *names = dynamic_table(object, DT_STRTAB);
  size_t count = table != NULL && symbols != NULL && names != NULL ? dynamic_value(object, size_tag) / sizeof *table : 0;
  for (size_t i = 0; i < count; i++) {
    const Elf64_Sym *symbol = &symbols[ELF64_R_SYM(table[i].r_info)];
    if (symbol == symbols || symbol->st_shndx != SHN_UNDEF) continue;
    for (const wr_redirection *r = s->redirections; r->name != NULL; r++) {
      if (strcmp(names + symbol->st_name, r->name) != 0) continue;
      void **slot = (void **)(object->dlpi_addr + table[i].r_offset);
      const Elf64_Phdr *segment = find_segment(object, PT_LOAD, (uintptr_t)slot);
      if (segment == NULL || !(segment->p_flags & PF_W) || (uintptr_t)slot % sizeof *slot != 0) continue;
      /* Until its first call, a lazy slot points into its own object. Any other
       * value is somebody else's wrapper, which stays. */
      void *value = WR_LOAD(*slot);
      int unbound = table_tag == DT_JMPREL && value != NULL && find_segment(object, PT_LOAD, (uintptr_t)value) != NULL;
      if (value == r->replacement || (value != r->original && !(unbound && !r->wrapped))) continue;
      int error = overwrite(object, slot, r->replacement);
      if (error != 0) s->error = error;
    }
  }
}

static int count_loads(struct dl_phdr_info *object, size_t size, void *loads) {
  (void)size;
  *(unsigned long long *)loads = object->dlpi_adds;
  return 1;
}

/* The linker holds its lock around this callback, so no object goes away and no other scan runs. */
static int redirect_object(struct dl_phdr_info *object, size_t size, void *state) {
  (void)size;
  scan *s = state;
  s->outdated = object->dlpi_adds != s->loads;
  if (s->outdated) return 1;
  redirect_table(s, object, DT_RELA, DT_RELASZ);
  if (dynamic_value(object, DT_PLTREL) == DT_RELA) redirect_table(s, object, DT_JMPREL, DT_PLTRELSZ);
  return 0;
}

/* each_object takes the fork lock, since a child that was forked meanwhile would inherit the linker's lock. */
static void each_object(int (*visit)(struct dl_phdr_info *, size_t, void *), void *state) {
  wr_enter_sqlite();
  dl_iterate_phdr(visit, state);
  wr_leave_sqlite();
}

/* wr_redirect_imports applies a list that ends with a NULL name to every object, unless no object has
 * been loaded since the last call. It returns 0 or an errno. */
int wr_redirect_imports(const wr_redirection *redirections) {
  static unsigned long long scanned_loads;
  scan s = {.redirections = redirections, .outdated = 1};
  for (int tries = 0; s.outdated && tries < SCAN_TRIES && sizeof(void *) == sizeof(Elf64_Addr); tries++) {
    each_object(count_loads, &s.loads);
    if (s.loads == WR_LOAD(scanned_loads)) return 0;
    /* An object is listed before it is relocated. This look-up waits for any dlopen that is under way. */
    wr_libc_function(redirections->name);
    each_object(redirect_object, &s);
  }
  if (!s.outdated) WR_STORE(scanned_loads, s.loads);
  return s.error;
}
