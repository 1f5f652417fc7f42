package main

// int stop_signal_is_pending(void);
// void deliver_stop_signals(void);
import "C"

import (
	"os"
	"strings"
	"time"
)

const orphanCheckInterval = 2 * time.Second

// A host whose main thread called pthread_exit can be left with only walrust's threads,
// which block signals. A stop signal must still end it, so that it gives up the lease.
func init() {
	go func() { // for the life of the process
		for range time.Tick(orphanCheckInterval) {
			if C.stop_signal_is_pending() != 0 && isOrphaned() {
				C.deliver_stop_signals()
			}
		}
	}()
}

// isOrphaned reports whether the main thread has exited and all others have the
// signal mask of Go's threads. A thread with another mask is the host's, and may yet call sigwait.
func isOrphaned() bool {
	threads, err := os.ReadDir("/proc/self/task")
	if err != nil || !hasExited("self") {
		return false
	}
	ours := statusField("thread-self", "SigBlk")
	for _, entry := range threads {
		if thread := "self/task/" + entry.Name(); !hasExited(thread) && statusField(thread, "SigBlk") != ours {
			return false
		}
	}
	return true
}

func hasExited(thread string) bool { return strings.HasPrefix(statusField(thread, "State"), "Z") }

func statusField(thread, name string) string {
	status, _ := os.ReadFile("/proc/" + thread + "/status")
	_, rest, _ := strings.Cut(string(status), "\n"+name+":\t")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}
