// Package proctree finds, signals and reaps the descendants of this process, by way of /proc.
// The supervisor of `walrust run` and its monitor use it.
package proctree

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/internal/sys/clock"
)

// BecomeSubreaper makes this process the parent of every descendant that loses its own, so
// that none leaves the tree by forking twice or by starting a session. It fails without /proc.
func BecomeSubreaper() error {
	if _, err := read("self"); err != nil {
		return fmt.Errorf("mount /proc, by which walrust finds the command's processes: %w", err)
	}
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("become the subreaper of the command's processes: %w", err)
	}
	return nil
}

// process is one entry of /proc.
type process struct {
	// pids has the process's id in the PID namespace that /proc was mounted for, and then in each
	// namespace inside that one. This process may be in an inner one, and must use its ids.
	pids   []int
	parent int // in the namespace of /proc
	zombie bool
}

func read(entry string) (p process, err error) {
	status, err := os.ReadFile("/proc/" + entry + "/status")
	if err != nil {
		return p, err
	}
	threads := 1
	for line := range bytes.Lines(status) {
		name, value, _ := strings.Cut(string(line), ":")
		fields := strings.Fields(value)
		if len(fields) == 0 {
			continue
		}
		switch name {
		case "State":
			p.zombie = fields[0] == "Z"
		case "Threads":
			threads, _ = strconv.Atoi(fields[0])
		case "PPid":
			p.parent, _ = strconv.Atoi(fields[0])
		case "Pid", "NSpid": // NSpid comes later, where the kernel has it
			p.pids = nil
			for _, field := range fields {
				pid, _ := strconv.Atoi(field)
				p.pids = append(p.pids, pid)
			}
		}
	}
	p.zombie = p.zombie && threads <= 1 // a process whose first thread has ended shows as Z, and runs on
	if len(p.pids) == 0 {
		return p, fmt.Errorf("/proc/%s/status has no process id", entry)
	}
	return p, nil
}

// descendant is a process below this one.
type descendant struct {
	pid           int
	child, zombie bool
}

// descendants lists them as well as one pass over /proc can: it may miss one that forks meanwhile.
func descendants() (found []descendant) {
	self, err := read("self")
	if err != nil {
		return nil
	}
	entries, _ := os.ReadDir("/proc") // after a failure it has those that it could read
	children := map[int][]process{}
	for _, entry := range entries {
		if name := entry.Name(); name[0] >= '0' && name[0] <= '9' {
			if p, err := read(name); err == nil { // else it has ended
				children[p.parent] = append(children[p.parent], p)
			}
		}
	}
	level := len(self.pids) - 1
	for parents := []int{self.pids[0]}; len(parents) > 0; parents = parents[1:] {
		for _, p := range children[parents[0]] {
			parents = append(parents, p.pids[0])
			if level < len(p.pids) && p.pids[level] > 0 {
				found = append(found, descendant{pid: p.pids[level], child: p.parent == self.pids[0], zombie: p.zombie})
			}
		}
		delete(children, parents[0]) // an id that is reused during the pass could make a cycle
	}
	return found
}

// Signal sends sig to each living descendant, and returns their ids.
func Signal(sig syscall.Signal) (pids []int) {
	for _, d := range descendants() {
		if !d.zombie {
			_ = syscall.Kill(d.pid, sig) // it may have ended; one that may not be signalled stays in the list
			pids = append(pids, d.pid)
		}
	}
	return pids
}

// reapDelay is how long a child must have been a zombie to count as an orphan. The process has
// children of its own, such as an AWS credential_process, whose status is not to be taken away.
const reapDelay = 500 * time.Millisecond

// ReapOrphans does the duty of process 1 and of a subreaper until ctx ends. It leaves alone
// the children for which awaited reports true.
func ReapOrphans(ctx context.Context, awaited func(pid int) bool) {
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, syscall.SIGCHLD)
	defer signal.Stop(ended)
	for {
		zombies := slices.DeleteFunc(descendants(), func(d descendant) bool { return !d.child || !d.zombie })
		if len(zombies) > 0 && (clock.System{}).Sleep(ctx, reapDelay) != nil {
			return
		}
		for _, d := range zombies {
			if !awaited(d.pid) {
				_, _ = syscall.Wait4(d.pid, nil, syscall.WNOHANG, nil) // its owner may have waited for it
			}
		}
		select {
		case <-ended:
		case <-ctx.Done():
			return
		}
	}
}
