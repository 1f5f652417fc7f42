package session

import (
	"slices"
	"strings"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/sqlite"
)

// compile compiles the first statement of sql, and returns the rest. With inspectOnly, a
// pragma does not take effect.
//
// A connection's cached schema is stale after a change by another connection or by the log.
// SQLite notices when a statement runs on a table. So only a statement that would never get
// that far, because it is rejected or only shows the schema, is compiled again on a fresh
// schema.
func (s *Session) compile(sql string, inspectOnly bool) (*sqlite.Stmt, string, facts, error) {
	if rest, ok := cutBeginReadOnly(sql); ok {
		stmt, _, found, err := s.compileCached("BEGIN", inspectOnly)
		return stmt, rest, found, err
	}
	stmt, rest, found, err := s.compileCached(sql, inspectOnly)
	rejected := sqlite.CodeOf(err).Primary() == sqlite.Generic
	showsSchema := stmt != nil && !inspectOnly && (stmt.Explains() || slices.Contains(schemaPragmas, found.pragma))
	if !rejected && !showsSchema {
		return stmt, rest, found, err
	}
	if stmt != nil {
		stmt.Close()
	}
	s.conn.RefreshSchema()
	return s.compileCached(sql, inspectOnly)
}

// compileCached is compile on the schema as the connection last saw it.
func (s *Session) compileCached(sql string, inspectOnly bool) (*sqlite.Stmt, string, facts, error) {
	s.authorizer.facts, s.authorizer.inspectOnly = facts{}, inspectOnly
	stmt, rest, err := s.conn.Prepare(sql)
	s.authorizer.inspectOnly = false
	if stmt != nil && definesOnRequestsTable(upTo(sql, rest)) {
		stmt.Close()
		s.authorizer.refusal = requestsTableIsReserved
		return nil, "", s.authorizer.facts, &sqlite.Error{Code: sqlite.Auth, Message: requestsTableIsReserved}
	}
	found := s.authorizer.facts
	if keyword := hrana.Keyword(sql); keyword != "PRAGMA" && keyword != "EXPLAIN" {
		found.pragma, found.effect = "", readsData // any pragma seen was run by a virtual table
	}
	if stmt != nil && stmt.Explains() {
		found = facts{}
	}
	return stmt, rest, found, err
}

// upTo returns the part of sql that comes before rest: the statement that was compiled.
func upTo(sql, rest string) string {
	sql = strings.TrimSuffix(sql, "\x00")
	return sql[:len(sql)-len(strings.TrimSuffix(rest, "\x00"))]
}
