package report

import (
	"fmt"
	"path"
	"runtime"
	"strings"
)

// maxFrames bounds the stack in the error of a panic.
const maxFrames = 12

// Guard runs f and turns a panic into an error, so that a bug in walrust fails one task and
// does not crash the host. The error includes the panic's stack.
func Guard(f func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error, please report it: %v; stack: %s", cause, panicStack())
		}
	}()
	return f()
}

// panicStack describes the stack under the deferred function that calls it, innermost
// frame first. It is one line with no arguments or addresses, so it shows no data,
// and Once can tell that a panic repeats.
func panicStack() string {
	const ownFrames = 3 // runtime.Callers, panicStack and the deferred function
	var callers [4 * maxFrames]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(ownFrames, callers[:])])
	var described []string
	for more := true; more && len(described) < maxFrames; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if !strings.HasPrefix(frame.Function, "runtime.") {
			described = append(described, fmt.Sprintf("%s (%s:%d)", path.Base(frame.Function), path.Base(frame.File), frame.Line))
		}
	}
	return strings.Join(described, ", ")
}
