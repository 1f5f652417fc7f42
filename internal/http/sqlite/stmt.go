package sqlite

// #include "sqlite.h"
import "C"

import (
	"fmt"
	"strings"
	"unsafe"
)

// Stmt is a prepared statement. Its parameters and columns count from 0.
type Stmt struct {
	conn *Conn
	stmt *C.sqlite3_stmt
}

// Prepare compiles the first statement of sql, and returns the rest. The statement is nil if
// there is none. Most pragmas take effect when they are compiled.
func (c *Conn) Prepare(sql string) (_ *Stmt, rest string, err error) {
	// SQLite copies a text that does not end in a NUL. The NUL stays on rest, so that a long
	// script is not copied once for each statement.
	if !strings.HasSuffix(sql, "\x00") {
		sql += "\x00"
	}
	var stmt *C.sqlite3_stmt
	var used C.int
	if err := c.check(C.wrs_prepare(c.db, chars(sql), C.int(len(sql)), &stmt, &used)); err != nil || stmt == nil {
		return nil, "", err
	}
	return &Stmt{c, stmt}, sql[used:], nil
}

func chars(s string) *C.char { return (*C.char)(unsafe.Pointer(unsafe.StringData(s))) }

func optional(s *C.char) *string {
	if s == nil {
		return nil
	}
	return new(C.GoString(s))
}

// Close frees the statement. Outside a transaction, a write that has returned a row and not
// finished commits here.
func (s *Stmt) Close() { C.sqlite3_finalize(s.stmt) }

// ReadOnly reports whether the statement itself changes no file.
func (s *Stmt) ReadOnly() bool { return C.sqlite3_stmt_readonly(s.stmt) != 0 }

// Explains reports whether the statement starts with EXPLAIN.
func (s *Stmt) Explains() bool { return C.sqlite3_stmt_isexplain(s.stmt) != 0 }

// ParamCount is the number of parameters, used or not.
func (s *Stmt) ParamCount() int { return int(C.sqlite3_bind_parameter_count(s.stmt)) }

// ParamName returns a parameter's name with its prefix, or nil.
func (s *Stmt) ParamName(i int) *string {
	return optional(C.sqlite3_bind_parameter_name(s.stmt, C.int(i+1)))
}

// Bind gives a parameter nil, an int64, a float64, a string or a []byte.
func (s *Stmt) Bind(i int, value any) error {
	n := C.int(i + 1)
	switch v := value.(type) {
	case nil:
		return s.conn.check(C.sqlite3_bind_null(s.stmt, n))
	case int64:
		return s.conn.check(C.sqlite3_bind_int64(s.stmt, n, C.longlong(v)))
	case float64:
		return s.conn.check(C.sqlite3_bind_double(s.stmt, n, C.double(v)))
	case string:
		return s.conn.check(C.wrs_bind_text(s.stmt, n, chars(v), C.ulonglong(len(v))))
	case []byte:
		return s.conn.check(C.wrs_bind_blob(s.stmt, n, unsafe.Pointer(unsafe.SliceData(v)), C.ulonglong(len(v))))
	}
	return fmt.Errorf("a %T is not a SQLite value", value)
}

// Step reports whether there is another row.
func (s *Stmt) Step() (bool, error) {
	const row, done = 100, 101
	switch code := C.sqlite3_step(s.stmt); code {
	case row, done:
		return code == row, nil
	default:
		return false, s.conn.check(code)
	}
}

// ColumnCount can change at the first Step, if the schema has changed since Prepare.
func (s *Stmt) ColumnCount() int { return int(C.sqlite3_column_count(s.stmt)) }

// Column returns a column's name and, if it comes straight from a table, its type.
func (s *Stmt) Column(i int) (name string, declared *string) {
	return C.GoString(C.sqlite3_column_name(s.stmt, C.int(i))), optional(C.sqlite3_column_decltype(s.stmt, C.int(i)))
}

// https://sqlite.org/c3ref/c_blob.html
const typeInteger, typeFloat, typeText, typeBlob = 1, 2, 3, 4

// Bytes is the length of a text or blob in the current row, and 0 for other values.
func (s *Stmt) Bytes(i int) int64 {
	if kind := C.sqlite3_column_type(s.stmt, C.int(i)); kind != typeText && kind != typeBlob {
		return 0
	}
	return int64(C.sqlite3_column_bytes(s.stmt, C.int(i)))
}

// Value returns a column of the current row, as it is stored.
func (s *Stmt) Value(i int) any {
	n := C.int(i)
	switch C.sqlite3_column_type(s.stmt, n) {
	case typeInteger:
		return int64(C.sqlite3_column_int64(s.stmt, n))
	case typeFloat:
		return float64(C.sqlite3_column_double(s.stmt, n))
	case typeText:
		text := C.sqlite3_column_text(s.stmt, n)
		return C.GoStringN((*C.char)(text), C.sqlite3_column_bytes(s.stmt, n))
	case typeBlob:
		blob := C.sqlite3_column_blob(s.stmt, n)
		return C.GoBytes(blob, C.sqlite3_column_bytes(s.stmt, n))
	}
	return nil
}
