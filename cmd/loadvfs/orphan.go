package main

// int ending_is_pending(void);
// void take_ending(void);
import "C"

import (
	"bytes"
	"os"
	"time"
)

const orphanCheck = 2 * time.Second

// A host whose main thread called pthread_exit can be left with walrust's threads
// alone, which block signals. It must still end when told to, and give up the lease.
func init() {
	go func() { // for the life of the process
		for range time.Tick(orphanCheck) {
			if C.ending_is_pending() != 0 && mainThreadHasExited() {
				C.take_ending()
			}
		}
	}()
}

func mainThreadHasExited() bool {
	status, _ := os.ReadFile("/proc/self/status")
	return bytes.Contains(status, []byte("\nState:\tZ"))
}
