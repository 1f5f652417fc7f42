package cext

// #include "process.h"
// #include "stopping.h"
import "C"

import (
	"context"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/node"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// maxStopTime is when a signal ends the process even though the stop is stuck. It is
// well past the time for which a stop waits for the bucket.
const maxStopTime = 20 * time.Second

var (
	// stopPipe keeps the pipe's write end, which C uses, from being collected and so closed.
	stopPipe *os.File

	awaitStopsOnce, redirectionFailure sync.Once
)

// catchStopSignals has the loaded library stop its nodes before a signal ends the process.
func catchStopSignals() {
	if C.wr_is_library == 0 {
		return
	}
	awaitStopsOnce.Do(awaitStops)
	if code := C.wr_catch_stop_signals(); code != 0 {
		redirectionFailure.Do(func() {
			report.Errorf("a signal that this program raises again will not flush, because mprotect failed (%v): "+
				"have its handler call exit", syscall.Errno(code))
		})
	}
}

// awaitStops starts the goroutine that stops the nodes when stopping.c writes to the pipe.
func awaitStops() {
	signals, notify, err := os.Pipe()
	if err != nil {
		report.Errorf("SIGTERM will not flush: %v", err)
		return
	}
	stopPipe = notify
	C.wr_set_stop_pipe(C.int(stopPipe.Fd()))
	go func() { // for the life of the process
		for {
			if n, _ := signals.Read(make([]byte, 1)); n != 1 {
				return
			}
			stuck := time.AfterFunc(maxStopTime, func() { C.wr_die_if_stopping() })
			walrustExit()
			C.wr_die_if_stopping()
			stuck.Stop()
			report.SetSink(logToSQLite) // process 1 lives on
		}
	}()
}

// walrustExit stops the nodes of a process that is ending.
//
//export walrustExit
func walrustExit() {
	// The host's log callback may point into the stack of a main that has returned,
	// or need a thread that is being held.
	report.SetSink(func(string) {})
	if err := report.Guard(node.Exit); err != nil {
		report.Errorf("%v", err)
	}
}

// walrustShutdown is the SQL function walrust_shutdown. It returns nil, or an error message that C frees.
//
//export walrustShutdown
func walrustShutdown() (problem *C.char) {
	err := report.Guard(func() error { return node.Shutdown(context.Background()) })
	if err == nil {
		return nil
	}
	report.Errorf("%v", err)
	return C.CString("walrust: " + err.Error())
}
