/* Preloaded into a process under test, this makes chosen system calls wait for
 * the test's response. Wrapping libc would not do, because Go calls the kernel
 * directly. See seccomp_unotify(2).
 *
 * INTERCEPT_SOCKET  the abstract Unix socket on which the test listens
 * INTERCEPT_CALLS   system call numbers, separated by spaces
 */
#define _GNU_SOURCE
#include <elf.h>
#include <link.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum { MAX_INSTRUCTIONS = 128 };

#define LOAD(field) (struct sock_filter) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define IF_EQUAL(value, otherwise_skip) (struct sock_filter) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, otherwise_skip)
#define RETURN(action) (struct sock_filter) BPF_STMT(BPF_RET | BPF_K, action)

static void require(int ok, const char *step) {
  if (ok) return;
  perror(step);
  _exit(125);
}

/* The vDSO reads clocks without the kernel. This keeps C code from using it. */
int clock_gettime(clockid_t id, struct timespec *out) { return (int)syscall(SYS_clock_gettime, id, out); }

/* hide_vdso does the same for Go, which finds the vDSO in the auxiliary vector after the environment. */
static void hide_vdso(char **environment) {
  while (*environment != NULL) environment++;
  for (ElfW(auxv_t) *entry = (void *)(environment + 1); entry->a_type != AT_NULL; entry++) {
    if (entry->a_type == AT_SYSINFO_EHDR) entry->a_type = AT_IGNORE;
  }
}

static int install_filter(char *numbers, char **environment) {
  struct sock_filter code[MAX_INSTRUCTIONS];
  unsigned short n = 0;
  code[n++] = LOAD(nr);
  while (*numbers != '\0' && n + 6 <= MAX_INSTRUCTIONS) {
    unsigned number = (unsigned)strtoul(numbers, &numbers, 10);
    if (number == SYS_clock_gettime) {
      hide_vdso(environment);
      /* Go's scheduler depends on the monotonic clock, so that one is not intercepted. */
      code[n++] = IF_EQUAL(number, 4);
      code[n++] = LOAD(args[0]);
      code[n++] = IF_EQUAL(CLOCK_MONOTONIC, 1);
      code[n++] = RETURN(SECCOMP_RET_ALLOW);
    } else {
      code[n++] = IF_EQUAL(number, 1);
    }
    code[n++] = RETURN(SECCOMP_RET_USER_NOTIF);
  }
  code[n++] = RETURN(SECCOMP_RET_ALLOW);

  struct sock_fprog program = {.len = n, .filter = code};
  require(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0, "intercept: prctl");
  /* A signal must not withdraw a call that the test is already answering. */
  int flags = SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
  int listener = (int)syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
  require(listener >= 0, "intercept: seccomp (Linux 5.19 or later is needed)");
  return listener;
}

static void send_descriptor(const char *name, int descriptor) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  int length = snprintf(address.sun_path + 1, sizeof address.sun_path - 1, "%s", name);
  int sock = socket(AF_UNIX, SOCK_STREAM, 0);
  socklen_t size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
  require(connect(sock, (struct sockaddr *)&address, size) == 0, "intercept: connect");

  _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof descriptor)] = {0};
  struct iovec one_byte = {.iov_base = "", .iov_len = 1};
  struct msghdr message = {.msg_iov = &one_byte, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
  struct cmsghdr *rights = CMSG_FIRSTHDR(&message);
  *rights = (struct cmsghdr){.cmsg_len = CMSG_LEN(sizeof descriptor), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
  memcpy(CMSG_DATA(rights), &descriptor, sizeof descriptor);
  require(sendmsg(sock, &message, 0) == 1, "intercept: sendmsg");
  close(sock);
}

/* This runs before the process has a second thread, so all inherit the filter. */
__attribute__((constructor)) static void intercept(int argc, char **argv) {
  char *name = getenv("INTERCEPT_SOCKET"), *numbers = getenv("INTERCEPT_CALLS");
  if (name == NULL || numbers == NULL) return;
  int listener = install_filter(numbers, argv + argc + 1);
  send_descriptor(name, listener);
  close(listener);
}
