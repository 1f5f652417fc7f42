// Package prefork finds the other workers of a server such as gunicorn, whose master forks
// them. A stopping node uses it to keep the lease through a reload. It reads /proc, and finds
// no workers where /proc is hidden.
package prefork

import (
	"os"
	"strconv"
	"strings"
	"time"
)

// Worker is a process that was forked, and has not called exec since.
type Worker struct {
	pid, parent, session, startTicks uint64
}

// Fields of /proc/PID/stat, counted from the one after the name. See proc_pid_stat(5).
const (
	stateField, parentField, sessionField, flagsField, startField = 0, 1, 3, 6, 19

	forkedWithoutExec = 0x40 // the kernel's PF_FORKNOEXEC
)

// find reports false unless the process is a running worker.
func find(pid uint64) (Worker, bool) {
	data, _ := os.ReadFile("/proc/" + strconv.FormatUint(pid, 10) + "/stat") // the process may have ended
	stat := string(data)
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) <= startField || fields[stateField] == "Z" {
		return Worker{}, false
	}
	number := func(field int) uint64 {
		n, _ := strconv.ParseUint(fields[field], 10, 64)
		return n
	}
	return Worker{pid, number(parentField), number(sessionField), number(startField)}, number(flagsField)&forkedWithoutExec != 0
}

// tick is the unit of times in /proc, which Linux fixes for user space.
const tick = time.Second / 100

// WorkersSince returns the workers that this process's master has forked since a time
// on CLOCK_BOOTTIME. It may miss one that was forked within a tick of that time.
func WorkersSince(since time.Duration) []Worker { return siblingsSince(uint64(os.Getpid()), since) }

func siblingsSince(worker uint64, since time.Duration) (workers []Worker) {
	self, ok := find(worker)
	if !ok {
		return nil
	}
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		pid, err := strconv.ParseUint(entry.Name(), 10, 64)
		if err != nil {
			continue
		}
		// The session tells workers from the daemons that process 1 has adopted.
		if w, ok := find(pid); ok && w != self && w.parent == self.parent && w.session == self.session && time.Duration(w.startTicks)*tick > since {
			workers = append(workers, w)
		}
	}
	return workers
}

// Running reports whether w is still a worker of its master.
func (w Worker) Running() bool {
	now, ok := find(w.pid)
	return ok && now == w
}
