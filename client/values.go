package client

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/walrust-go/walrust/internal/http/hrana"
)

// timeLayouts are forms that SQLite's date functions read. Times are written in
// the first, as go-sqlite3 writes them.
var timeLayouts = []string{"2006-01-02 15:04:05.999999999-07:00", time.RFC3339, time.DateTime, "2006-01-02T15:04:05", time.DateOnly}

func statement(query string, args []any) (hrana.Stmt, error) {
	stmt := hrana.Stmt{Text: hrana.Text{SQL: &query}}
	if !utf8.ValidString(query) {
		return stmt, errors.New("the SQL is not UTF-8: pass binary data as a []byte argument")
	}
	for i, arg := range args {
		named, ok := arg.(sql.NamedArg)
		if !ok {
			named.Value = arg
		}
		value, err := sqliteValue(named.Value)
		wire := hrana.Arg{Value: hrana.Value{V: value}}
		switch {
		case err != nil:
			return stmt, fmt.Errorf("argument %d: %w", i+1, err)
		case named.Name != "":
			stmt.NamedArgs = append(stmt.NamedArgs, hrana.NamedArg{Name: named.Name, Value: wire})
		default:
			stmt.Args = append(stmt.Args, wire)
		}
	}
	return stmt, nil
}

func sqliteValue(arg any) (any, error) {
	value, err := driver.DefaultParameterConverter.ConvertValue(arg)
	switch v := value.(type) {
	case bool:
		if v {
			return int64(1), nil
		}
		return int64(0), nil
	case time.Time:
		return v.Format(timeLayouts[0]), nil
	case []byte:
		if v == nil {
			return nil, nil
		}
	case string:
		if !utf8.ValidString(v) {
			return nil, errors.New("the string is not UTF-8, and JSON would alter it: pass it as a []byte")
		}
	}
	return value, err
}

func decode(result hrana.Result, into any) error {
	if result.Error != nil {
		return publicError(result.Error)
	}
	if err := json.Unmarshal(result.Response.Result, into); err != nil {
		return fmt.Errorf("the statement ran, but its result cannot be read: %w", err)
	}
	return nil
}

func newResult(wire hrana.StmtResult) Result {
	result := Result{RowsAffected: wire.AffectedRows}
	if wire.LastInsertID != nil {
		result.LastInsertID = *wire.LastInsertID
	}
	for _, col := range wire.Cols {
		var declared string
		if col.DeclType != nil {
			declared = strings.ToUpper(*col.DeclType)
		}
		result.Columns, result.types = append(result.Columns, col.Name), append(result.types, declared)
	}
	for _, values := range wire.Rows {
		row := make([]any, len(wire.Cols))
		for i := range min(len(row), len(values)) {
			row[i] = values[i].V
		}
		result.Rows = append(result.Rows, row)
	}
	return result
}

// driverValue parses the text of a column that is declared as a date or time into a time.Time.
func driverValue(value any, declared string) driver.Value {
	if text, ok := value.(string); ok && (declared == "DATE" || declared == "DATETIME" || declared == "TIMESTAMP") {
		for _, layout := range timeLayouts {
			if t, err := time.Parse(layout, text); err == nil {
				return t
			}
		}
	}
	return value
}
