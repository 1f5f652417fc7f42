package failover

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// interceptor is the path of the library built from testdata/intercept.c.
var interceptor string

func buildInterceptor(dir string) error {
	interceptor = filepath.Join(dir, "intercept.so")
	out, err := exec.Command("cc", "-Wall", "-Wextra", "-Werror", "-O1", "-shared", "-fPIC",
		"-o", interceptor, "testdata/intercept.c").CombinedOutput()
	if err != nil {
		return fmt.Errorf("build the interceptor: %w\n%s", err, out)
	}
	return nil
}

// systemCall is the kernel's struct seccomp_notif.
type systemCall struct {
	id     uint64
	thread uint32
	_      uint32
	number int32
	_      uint32
	_      uint64
	args   [6]uint64
}

// response is the kernel's struct seccomp_notif_resp.
type response struct {
	id    uint64
	_     int64
	errno int32 // negated
	flags uint32
}

var (
	proceed = response{flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
	// fakeSuccess returns 0 without making the call.
	fakeSuccess = response{}
)

func failWith(errno unix.Errno) response { return response{errno: -int32(errno)} }

// intercept starts one process, whose system calls with these numbers each wait
// for decide's response. Calls from different threads are decided concurrently.
func intercept[P any](t *testing.T, node *harness.Node, start func() P, numbers []int32, decide func(systemCall) response) P {
	t.Helper()
	name := "walrust-intercept-" + rand.Text()
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Name: "@" + name})
	require.OK(t, err)
	var serving sync.WaitGroup
	serving.Go(func() {
		listener, err := receiveDescriptor(socket)
		if err == nil {
			err = errors.Join(serveCalls(listener, decide), unix.Close(listener))
		}
		if err != nil {
			t.Errorf("intercept system calls on node %s: %v", node.Name, err)
		}
	})
	// The harness ends the process first, and with it serveCalls.
	t.Cleanup(func() {
		_ = socket.Close()
		serving.Wait()
	})

	plain := node.Env
	defer func() { node.Env = plain }()
	node.Env = append([]string{"LD_PRELOAD=" + interceptor, "INTERCEPT_SOCKET=" + name,
		"INTERCEPT_CALLS=" + strings.Trim(fmt.Sprint(numbers), "[]")}, plain...)
	return start()
}

func receiveDescriptor(socket *net.UnixListener) (int, error) {
	conn, err := socket.AcceptUnix()
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := conn.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return 0, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) != 1 {
		return 0, errors.Join(err, errors.New("the process sent no descriptor"))
	}
	descriptors, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return 0, err
	}
	return descriptors[0], nil
}

// serveCalls returns when the process has ended.
func serveCalls(listener int, decide func(systemCall) response) error {
	var deciding sync.WaitGroup
	defer deciding.Wait()
	for {
		ready := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}
		if _, err := unix.Poll(ready, -1); err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		if ready[0].Revents&unix.POLLHUP != 0 {
			return nil
		}
		var call systemCall
		// A signal can withdraw a call between the poll and here.
		if ready[0].Revents&unix.POLLIN == 0 || ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_RECV, &call) != 0 {
			continue
		}
		deciding.Go(func() {
			answer := decide(call)
			answer.id = call.id
			for ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_SEND, &answer) == unix.EINTR {
			}
		})
	}
}

func ioctl[A any](fd int, request uintptr, argument *A) unix.Errno {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(argument)))
	return errno
}

// transfer copies between b and the caller's memory at address, with
// unix.ProcessVMReadv or unix.ProcessVMWritev. It fails once the caller is dead.
func (c systemCall) transfer(move func(int, []unix.Iovec, []unix.RemoteIovec, uint) (int, error), b []byte, address uint64) error {
	local := unix.Iovec{Base: &b[0]}
	local.SetLen(len(b))
	_, err := move(int(c.thread), []unix.Iovec{local}, []unix.RemoteIovec{{Base: uintptr(address), Len: len(b)}}, 0)
	return err
}
