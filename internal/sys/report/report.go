// Package report tells the operator about failures, on stderr and in the host
// SQLite's error log.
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

// SetSink adds a destination beside stderr.
func SetSink(f func(message string)) { sink.Store(&f) }

// Errorf reports a failure and keeps it for Last.
func Errorf(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	last.Store(&message)
	write(message)
}

func write(message string) {
	line := "walrust: " + message
	// Not os.Stderr, which ends the process when the pipe is broken.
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

// Once reports a lasting failure when it starts or changes, not at each retry.
// It belongs to one goroutine.
type Once struct {
	reported string
	at       time.Time
}

// maxTextBytes bounds a failure as a status shows it.
const maxTextBytes = 1000

// quietFor keeps a failure whose text varies, by a port say, from flooding the log.
const quietFor = 10 * time.Second

// Set records how the latest attempt at subject ended, and returns the text of
// the failure, or "" for nil.
func (o *Once) Set(subject string, err error) string {
	if err == nil {
		o.reported = ""
		return ""
	}
	text := err.Error()
	if text != o.reported && (o.reported == "" || time.Since(o.at) > quietFor) {
		o.reported, o.at = text, time.Now()
		Errorf("%s: %s", subject, text)
	}
	return text[:min(len(text), maxTextBytes)]
}
