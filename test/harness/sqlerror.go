package harness

import (
	"errors"
	"fmt"
)

// Code is an SQLite result code; see https://sqlite.org/rescode.html.
type Code int

// The codes that tests branch on.
const (
	GenericError Code = 1
	Busy         Code = 5
	ReadOnly     Code = 8
	IOErr        Code = 10
	Full         Code = 13
	CantOpen     Code = 14
	Constraint   Code = 19
	IOErrFsync   Code = IOErr | 4<<8 // the outcome of the commit is unknown
)

// SQLError is a failure that SQLite reported.
type SQLError struct {
	Code    Code // extended from a Host, primary from a Shell
	Message string
}

func (e *SQLError) Error() string { return fmt.Sprintf("%s (code %d)", e.Message, e.Code) }

// HasCode reports whether err is an SQLError with this code. A primary code
// also matches each of its extended codes.
func HasCode(err error, code Code) bool {
	cause, ok := errors.AsType[*SQLError](err)
	return ok && (cause.Code == code || cause.Code&0xff == code)
}
