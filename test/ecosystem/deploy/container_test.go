package deploy

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// containerSpec is an image, and what a platform adds to it.
type containerSpec struct {
	layers   []string // the top one first
	user     string   // UID:GID
	workdir  string
	env      []string // a later entry overrides an earlier one
	command  []string
	mounts   []string // SOURCE:TARGET
	readOnly bool     // the root file system
	hasInit  bool     // the command is not process 1

	stopSignal syscall.Signal
	grace      time.Duration // from the stop signal to SIGKILL
}

func (spec containerSpec) unshareArguments(t *testing.T, scratch, hostName string) []string {
	script, err := filepath.Abs("testdata/container.sh")
	require.OK(t, err)
	mode := "rw"
	if spec.readOnly {
		mode = "ro"
	}
	var init []string
	if spec.hasInit {
		init = []string{"sh", "-c", `"$@"; exit`, "init"}
	}
	return slices.Concat([]string{"--mount", "--pid", "--ipc", "--uts", "--kill-child",
		script, scratch, strings.Join(spec.layers, ":"), mode, hostName, spec.user, spec.workdir},
		spec.mounts, []string{"--"}, spec.env, init, spec.command)
}

// container is a running containerSpec.
type container struct {
	*host
	spec    containerSpec
	unshare *harness.Process
}

// start runs a container on the host's network, with a fresh root file system.
func (h *host) start(spec containerSpec) *container {
	spec.mounts = append([]string{h.hostsFile + ":/etc/hosts"}, spec.mounts...)
	args := append([]string{"--net=" + h.network, "unshare"}, spec.unshareArguments(h.t, h.t.TempDir(), h.name)...)
	c := &container{host: h, spec: spec, unshare: h.node.Start("nsenter", args...)}
	// The files can be removed only once every process has ended.
	h.t.Cleanup(func() {
		if len(c.processes()) > 0 {
			c.kill()
		}
	})
	return c
}

// processes returns the ids of the container's processes, each parent before its children.
func (c *container) processes() []int { return descendants(c.unshare.PID()) }

func descendants(pid int) (all []int) {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		children, _ := os.ReadFile(list) // a thread may have ended
		for field := range strings.FieldsSeq(string(children)) {
			child, _ := strconv.Atoi(field)
			all = append(append(all, child), descendants(child)...)
		}
	}
	return all
}

// signal sends a signal to the container's command.
func (c *container) signal(signal syscall.Signal) {
	c.t.Helper()
	processes := c.processes()
	if len(processes) == 0 {
		c.t.Fatalf("the container on %s has ended", c.name)
	}
	if c.spec.hasInit {
		processes = processes[1:]
	}
	require.OK(c.t, syscall.Kill(processes[0], signal))
}

// stop stops containers at the same time. Each must succeed before its platform would kill it.
func stop(containers ...*container) {
	began := time.Now()
	for _, c := range containers {
		c.signal(c.spec.stopSignal)
	}
	for _, c := range containers {
		require.Equal(c.t, "the exit of the container on "+c.name, c.unshare.Wait(), harness.Exit{})
		if took := time.Since(began); took > c.spec.grace {
			c.t.Fatalf("the container on %s took %v to stop, and would have been killed after %v", c.name, took, c.spec.grace)
		}
	}
}

func (c *container) kill() {
	c.signal(syscall.SIGKILL)
	c.unshare.Wait()
}

// freeze takes the processor from the container, until the returned function is called.
func (c *container) freeze() (thaw func()) {
	processes := c.processes()
	send := func(signal syscall.Signal) {
		for _, pid := range processes {
			require.OK(c.t, syscall.Kill(pid, signal))
		}
	}
	send(syscall.SIGSTOP)
	return func() {
		send(syscall.SIGCONT)
		// unshare stops itself when its child stops.
		c.unshare.Signal(syscall.SIGCONT)
	}
}

// pastLeaseTTL is a pause that outlasts a lease of the default length.
const pastLeaseTTL = 6 * time.Second

// newVolume returns an empty directory that belongs to UID:GID.
func newVolume(t *testing.T, owner string, mode os.FileMode) string {
	dir := t.TempDir()
	run(t, "", "chown", owner, dir)
	require.OK(t, os.Chmod(dir, mode))
	return dir
}

// newBlockVolume is newVolume with the directory that mkfs leaves, which only root can read.
func newBlockVolume(t *testing.T, owner string, mode os.FileMode) string {
	dir := newVolume(t, owner, mode)
	require.OK(t, os.Mkdir(filepath.Join(dir, "lost+found"), 0o700))
	return dir
}
