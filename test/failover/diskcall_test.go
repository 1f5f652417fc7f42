package failover

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

type diskOp string

const (
	opCreate   diskOp = "create"
	opWrite    diskOp = "write"
	opTruncate diskOp = "truncate"
	opSync     diskOp = "sync"
	opMkdir    diskOp = "mkdir"
	opLink     diskOp = "link"
	opRename   diskOp = "rename"
	opUnlink   diskOp = "unlink"
)

// signature says which arguments of a system call name its file.
type signature struct {
	op               diskOp
	descriptor, path int
}

const noArgument = -1

var signatures = func() map[int32]signature {
	all := map[int32]signature{
		unix.SYS_OPENAT:    {opCreate, 0, 1},
		unix.SYS_WRITE:     {opWrite, 0, noArgument},
		unix.SYS_PWRITE64:  {opWrite, 0, noArgument},
		unix.SYS_FALLOCATE: {opWrite, 0, noArgument},
		unix.SYS_FTRUNCATE: {opTruncate, 0, noArgument},
		unix.SYS_FSYNC:     {opSync, 0, noArgument},
		unix.SYS_FDATASYNC: {opSync, 0, noArgument},
		unix.SYS_MKDIRAT:   {opMkdir, 0, 1},
		unix.SYS_LINKAT:    {opLink, 2, 3},
		unix.SYS_RENAMEAT:  {opRename, 2, 3},
		unix.SYS_RENAMEAT2: {opRename, 2, 3},
		unix.SYS_UNLINKAT:  {opUnlink, 0, 1},
	}
	if runtime.GOARCH == "amd64" {
		const sysUnlink = 87 // libc uses it there, and newer architectures have none
		all[sysUnlink] = signature{opUnlink, noArgument, 0}
	}
	return all
}()

// diskCall is a system call that is about to change or sync a node's files.
type diskCall struct {
	systemCall
	op   diskOp
	path string
	name string // the path within the node's directory
}

func (c diskCall) String() string { return string(c.op) + " " + c.name }

// interceptDisk is intercept for the calls that change a node's directory. It
// cannot see stores to mapped memory, which is how the control blocks and the
// wal-index change.
func interceptDisk[P any](t *testing.T, node *harness.Node, start func() P, decide func(diskCall) response) P {
	t.Helper()
	root, err := filepath.EvalSymlinks(node.Dir)
	require.OK(t, err)
	return intercept(t, node, start, slices.Collect(maps.Keys(signatures)), func(call systemCall) response {
		s := signatures[call.number]
		if s.op == opCreate && call.args[2]&unix.O_CREAT == 0 {
			return proceed
		}
		if call.number == unix.SYS_RENAMEAT2 && call.args[4]&unix.RENAME_NOREPLACE != 0 {
			s.op = opCreate // an empty file or directory gets its name this way, once it has its owner
		}
		path := call.file(s)
		name, err := filepath.Rel(root, path)
		if err != nil || strings.HasPrefix(name, "..") {
			return proceed
		}
		if s.op == opCreate || s.op == opUnlink {
			if _, err := os.Lstat(path); (err == nil) == (s.op == opCreate) {
				return proceed // it changes nothing
			}
		}
		return decide(diskCall{systemCall: call, op: s.op, path: path, name: name})
	})
}

// file returns the path of the call's file. The result is not an absolute path for a
// socket or a pipe, or if the caller has died.
func (c systemCall) file(s signature) string {
	var path string
	if s.path != noArgument {
		b := make([]byte, unix.PathMax)
		_ = c.transfer(unix.ProcessVMReadv, b, c.args[s.path])
		path = unix.ByteSliceToString(b)
		if filepath.IsAbs(path) || s.descriptor == noArgument {
			return path
		}
	}
	base, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/%d", c.thread, int32(c.args[s.descriptor])))
	return filepath.Join(base, path)
}

// needsSpace reports whether the call would fail on a full disk.
func (c diskCall) needsSpace() bool {
	if c.number == unix.SYS_PWRITE64 {
		info, err := os.Stat(c.path)
		return err != nil || int64(c.args[2]+c.args[3]) > info.Size()
	}
	return c.op == opWrite || c.op == opCreate || c.op == opMkdir || c.op == opLink
}
