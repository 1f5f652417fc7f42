// Package prefork finds the other workers of a server such as gunicorn, whose master
// forks them. It reads /proc, and finds none where that is hidden.
package prefork

import (
	"os"
	"strconv"
	"strings"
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
	data, _ := os.ReadFile("/proc/" + strconv.FormatUint(pid, 10) + "/stat") // it may have ended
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

// YoungerWorkers returns the workers that this process's master has forked after it.
func YoungerWorkers() (younger []Worker) {
	self, ok := find(uint64(os.Getpid()))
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
		if w, ok := find(pid); ok && w.parent == self.parent && w.session == self.session && w.startedAfter(self) {
			younger = append(younger, w)
		}
	}
	return younger
}

func (w Worker) startedAfter(other Worker) bool {
	return w.startTicks > other.startTicks || (w.startTicks == other.startTicks && w.pid > other.pid)
}

// Running reports whether w is still a worker of its master.
func (w Worker) Running() bool {
	now, ok := find(w.pid)
	return ok && now == w
}
