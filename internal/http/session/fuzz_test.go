package session

import (
	"strings"
	"testing"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/sqlite"
)

// Routing, and the trust given to VACUUM, rest on reading leading words as SQLite does.
// Nothing is run: the texts are only compiled, with pragmas off.
func FuzzWordsAgreeWithSQLite(f *testing.F) {
	for _, seed := range []string{
		"SELECT 1; DELETE FROM t", ";; /**/ -- x\n values (1)", "/*/ SELECT */ DELETE FROM t", "-- SELECT\rDELETE FROM t", "\ufeffDROP TABLE t",
		"\vDELETE FROM t", " \vDELETE FROM t", "/* open", "VACUUM", "vacuum main; VACUUM INTO 'x'", "VACUUM/**/INTO'x'", "VACUUM main--\nINTO ?",
		"; BEGIN/**/READONLY TRANSACTION; DELETE FROM t", "BEGIN READONLY",
	} {
		f.Add(seed)
	}
	s, err := (&Pool{URI: "file::memory:"}).Get()
	if err != nil {
		f.Fatal(err)
	}
	defer s.conn.Close()
	if err := s.exec("CREATE TABLE t(x)"); err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, sql string) {
		if strings.Contains(sql, "\x00") { // the server refuses a NUL before it gets here
			return
		}
		stmt, rest, found, _ := s.compile(sql, true)
		if stmt == nil {
			return
		}
		defer stmt.Close()
		first := upTo(sql, rest)
		if keyword := hrana.Keyword(first); !strings.Contains(statementKeywords, " "+keyword+" ") {
			t.Fatalf("%q starts with %q", first, keyword)
		}
		if needs := s.Inspect([]hrana.Request{hrana.Statement(sql)}); changes(stmt, found) && !needs.Writes {
			t.Fatalf("%q writes, and would be routed as a read", sql)
		}
		if plainVacuum(first) && vacuumsInto(t, s.conn, first) {
			t.Fatalf("%q would be trusted", first)
		}
	})
}

const statementKeywords = " ALTER ANALYZE BEGIN COMMIT CREATE DELETE DROP END EXPLAIN INSERT PRAGMA REINDEX RELEASE REPLACE " +
	"ROLLBACK SAVEPOINT SELECT UPDATE VACUUM VALUES WITH "

// vacuumsInto looks for the target's register in the program. https://sqlite.org/opcode.html#Vacuum
func vacuumsInto(t *testing.T, conn *sqlite.Conn, vacuum string) bool {
	program, err := conn.Query("EXPLAIN " + vacuum)
	if err != nil {
		t.Skip("EXPLAIN cannot come before an empty statement")
	}
	for _, step := range program {
		if step[1] == "Vacuum" && step[3] != int64(0) {
			return true
		}
	}
	return false
}
