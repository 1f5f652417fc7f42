package harness

import (
	"fmt"
	"syscall"
)

// ReserveAddress returns a loopback address that the kernel gives to nobody else
// while t lasts. It refuses connections, except while a listener has bound that very address.
func ReserveAddress(t T) string {
	t.Helper()
	syscall.ForkLock.RLock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	check(t, err, "reserve a port")
	t.Cleanup(func() { _ = syscall.Close(fd) })
	check(t, syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1), "reserve a port")
	check(t, syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}), "reserve a port")
	bound, err := syscall.Getsockname(fd)
	check(t, err, "reserve a port")
	return fmt.Sprint("127.0.0.1:", bound.(*syscall.SockaddrInet4).Port)
}
