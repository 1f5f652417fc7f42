package session

import (
	"slices"
	"strings"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/sqlite"
)

// compile compiles the first statement of sql, and returns the rest.
//
// A connection's cached schema is stale after a change by another connection or by
// the log. SQLite finds that out when a statement runs on a table, so only a
// statement that would never get that far is compiled a second time.
func (s *Session) compile(sql string, dry bool) (*sqlite.Stmt, string, facts, error) {
	if rest, ok := cutBeginReadOnly(sql); ok {
		stmt, _, found, err := s.compileCached("BEGIN", dry)
		return stmt, rest, found, err
	}
	stmt, rest, found, err := s.compileCached(sql, dry)
	rejected := sqlite.CodeOf(err).Primary() == sqlite.Generic
	showsSchema := stmt != nil && !dry && (stmt.Explains() || slices.Contains(inspections, found.pragma))
	if !rejected && !showsSchema {
		return stmt, rest, found, err
	}
	if stmt != nil {
		stmt.Close()
	}
	s.conn.RefreshSchema()
	return s.compileCached(sql, dry)
}

// compileCached is compile on the schema as the connection last saw it.
func (s *Session) compileCached(sql string, dry bool) (*sqlite.Stmt, string, facts, error) {
	s.guard.facts, s.guard.dry = facts{}, dry
	stmt, rest, err := s.conn.Prepare(sql)
	s.guard.dry = false
	if stmt != nil && definesOnRecords(upTo(sql, rest)) {
		stmt.Close()
		s.guard.refusal = recordsAreReserved
		return nil, "", s.guard.facts, &sqlite.Error{Code: sqlite.Auth, Message: recordsAreReserved}
	}
	found := s.guard.facts
	if keyword := hrana.Keyword(sql); keyword != "PRAGMA" && keyword != "EXPLAIN" {
		found.pragma, found.effect = "", reads // a virtual table's own
	}
	if stmt != nil && stmt.Explains() {
		found = facts{}
	}
	return stmt, rest, found, err
}

// upTo returns the statement of sql after which compile left rest.
func upTo(sql, rest string) string {
	sql = strings.TrimSuffix(sql, "\x00")
	return sql[:len(sql)-len(strings.TrimSuffix(rest, "\x00"))]
}
