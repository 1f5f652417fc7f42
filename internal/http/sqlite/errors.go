package sqlite

import (
	"errors"
	"strings"
)

// Code is an extended result code. https://sqlite.org/rescode.html
type Code int

// The codes that callers branch on.
const (
	Generic     Code = 1
	Busy        Code = 5
	ReadOnly    Code = 8
	Interrupted Code = 9
	Constraint  Code = 19
	Auth        Code = 23
	IOErrFsync  Code = 10 | 4<<8
	IOErrRdlock Code = 10 | 9<<8
)

var primaryNames = strings.Fields(`OK ERROR INTERNAL PERM ABORT BUSY LOCKED NOMEM READONLY INTERRUPT IOERR CORRUPT
	NOTFOUND FULL CANTOPEN PROTOCOL EMPTY SCHEMA TOOBIG CONSTRAINT MISMATCH MISUSE NOLFS AUTH FORMAT RANGE NOTADB`)

// Primary drops the extension.
func (c Code) Primary() Code { return c & 0xff }

// String names the primary code, or an extended one to which walrust gives a meaning.
func (c Code) String() string {
	switch {
	case c == IOErrFsync:
		return "SQLITE_IOERR_FSYNC"
	case c == IOErrRdlock:
		return "SQLITE_IOERR_RDLOCK"
	case int(c.Primary()) < len(primaryNames):
		return "SQLITE_" + primaryNames[c.Primary()]
	}
	return "SQLITE_ERROR"
}

// Error is a failure that SQLite reported.
type Error struct {
	Code    Code
	Message string
}

func (e *Error) Error() string { return e.Message }

// CodeOf returns the code of the Error in err, or 0.
func CodeOf(err error) Code {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return 0
}
