// Package report is walrust's log. Failures and events go to stderr and, through the sink that
// the shim sets, to the host SQLite's error log. Any package may call it, under any lock: it
// shares no lock between calls.
package report

import (
	"fmt"
	"sync/atomic"
	"syscall"
	"time"
)

var (
	sink atomic.Pointer[func(string)]
	last atomic.Pointer[string]
)

// SetSink sets a function that gets each line too, besides stderr.
func SetSink(f func(message string)) { sink.Store(&f) }

// Errorf reports a failure and keeps it for Last.
func Errorf(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	last.Store(&message)
	write(message)
}

func write(message string) {
	line := "walrust: " + message
	// A write to os.Stderr would end the host process if the pipe is broken.
	_, _ = syscall.Write(syscall.Stderr, []byte(line+"\n"))
	if f := sink.Load(); f != nil {
		(*f)(line)
	}
}

// Last returns the latest failure in this process, or "".
func Last() string {
	if message := last.Load(); message != nil {
		return *message
	}
	return ""
}

// Once logs a lasting failure when it starts or changes, and not at each retry. It is not safe
// for concurrent use.
type Once struct {
	reported   string // the failure last logged, or "" after a success
	reportedAt time.Time
}

// maxTextBytes bounds the text that Set returns for a status to show.
const maxTextBytes = 1000

// minLogInterval keeps a failure whose text varies, by a port say, from flooding the log.
const minLogInterval = 10 * time.Second

// Set records how the latest attempt at subject ended, and returns the text of
// the failure, or "" for nil.
func (o *Once) Set(subject string, err error) string {
	if err == nil {
		o.reported = ""
		return ""
	}
	text := err.Error()
	if text != o.reported && (o.reported == "" || time.Since(o.reportedAt) > minLogInterval) {
		o.reported, o.reportedAt = text, time.Now()
		Errorf("%s: %s", subject, text)
	}
	return text[:min(len(text), maxTextBytes)]
}
