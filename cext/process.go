package cext

// #include "fork.h"
// #include "host.h"
// #include "process.h"
import "C"

import (
	"os"
	"strings"
	"sync"
	"syscall"
	"unsafe"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

var (
	setupMu        sync.Mutex // guards hooksInstalled and warned
	hooksInstalled bool
	warned         = map[string]bool{}
)

// setUpProcess runs before each open. It catches the stop signals and reads the host's environment.
// The first call also sends reports to SQLite's log, and has fork.c track the descriptors that a child must close.
func setUpProcess() {
	catchStopSignals()
	setupMu.Lock()
	defer setupMu.Unlock()
	importEnvironment()
	if hooksInstalled {
		return
	}
	hooksInstalled = true
	report.SetSink(logToSQLite)
	shm.LockFiles.Open = func(path string) (fd int, err error) {
		withCString(path, func(s *C.char) { fd = int(C.wr_open_unshared(s)) })
		if fd < 0 {
			return 0, syscall.Errno(-fd)
		}
		return fd, nil
	}
	shm.LockFiles.Close = func(fd int) error {
		C.wr_close_unshared(C.int(fd))
		return nil
	}
	peer.KeepFromChildren = func(fd int, on bool) { C.wr_set_unshared(C.int(fd), boolean(on)) }
}

// maxLogBytes is what fits in the buffer of sqlite3_log.
const maxLogBytes = 200

// logToSQLite splits a long message between words, so that its end, which says
// what to do, is not cut off.
func logToSQLite(message string) {
	for message != "" {
		n := len(message)
		if n > maxLogBytes {
			n = strings.LastIndexByte(message[:maxLogBytes], ' ') + 1
			if n == 0 {
				n = maxLogBytes
			}
		}
		withCString(message[:n], func(s *C.char) { C.wr_log(s) })
		message = message[n:]
	}
}

func isOurs(variable string) bool {
	return strings.HasPrefix(variable, "AWS_") || strings.HasPrefix(variable, "WALRUST_")
}

// importEnvironment picks up the variables that the host has changed since the
// library was loaded, which is when Go copied them.
func importEnvironment() {
	host := map[string]string{}
	for entry := C.wr_environment(); entry != nil && *entry != nil; entry = (**C.char)(unsafe.Add(unsafe.Pointer(entry), unsafe.Sizeof(*entry))) {
		if name, value, _ := strings.Cut(C.GoString(*entry), "="); isOurs(name) {
			host[name] = value
			warnOfTypo(name)
		} else if strings.HasPrefix(strings.ToUpper(name), "WALRUST_") {
			warnOfTypo(name)
		}
	}
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		if _, kept := host[name]; isOurs(name) && !kept {
			_ = os.Unsetenv(name)
		}
	}
	for name, value := range host {
		if os.Getenv(name) != value {
			_ = os.Setenv(name, value) // the host holds it, so it is valid
		}
	}
}

// warnOfTypo does not fail the open, since the environment holds other programs' variables too.
func warnOfTypo(variable string) {
	if meant := config.Resembles(variable); meant != "" && !warned[variable] {
		warned[variable] = true
		report.Errorf("the variable %s is not an option, and has no effect: did you mean %s?", variable, meant)
	}
}
