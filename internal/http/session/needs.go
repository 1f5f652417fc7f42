package session

import (
	"slices"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/sqlite"
)

// Needs says where a pipeline can run. It is only for routing: what keeps a follower or a
// read-only caller from writing is the commit gate and the connection's mode.
type Needs struct {
	// Data is false if the pipeline asks only about this node.
	Data bool
	// Writes says that the pipeline may write, or names something that this node lacks.
	Writes bool
	// Sets says that it changes a setting of the connection.
	Sets bool
	// Begins says that it opens a transaction that may go on to write.
	Begins bool
}

// Inspect finds what requests need, and runs none of them.
func (s *Session) Inspect(requests []hrana.Request) (n Needs) {
	for _, request := range requests {
		if request.Type == hrana.Describe {
			n.Data = true
			continue
		}
		for _, text := range request.Texts() {
			for sql := *text.SQL; hrana.Keyword(sql) != "" && !n.Writes; {
				sql = s.inspect(sql, request.Type == hrana.Sequence, &n)
			}
		}
	}
	return n
}

// inspect adds the needs of the first statement of sql, and returns the rest of a script.
func (s *Session) inspect(sql string, script bool, n *Needs) (rest string) {
	keyword := hrana.Keyword(sql)
	query := keyword == "SELECT" || keyword == "VALUES" || keyword == "EXPLAIN"
	if query && !script {
		n.Data = true
		return ""
	}
	stmt, rest, found, err := s.compile(sql, true)
	if stmt == nil {
		// The leader may have a table that has not arrived here.
		n.Data, n.Writes = true, err != nil && found.refusal == ""
		return ""
	}
	defer stmt.Close()
	n.Data = n.Data || found.effect != describesNode
	// A statement that compiles to nothing here, as DROP TABLE IF EXISTS can, may still write
	// on the leader.
	known := query || keyword == "WITH" || found.pragma != "" || found.transaction != "" || found.savepoint
	n.Writes = !known || changes(stmt, found)
	n.Sets = n.Sets || found.effect == setsConnection
	n.Begins = n.Begins || keyword == "SAVEPOINT" || (found.transaction == "BEGIN" && !beginsReadOnly(sql))
	if !script {
		return ""
	}
	return rest
}

func changes(stmt *sqlite.Stmt, found facts) bool {
	if found.pragma != "" {
		return found.effect == writesData
	}
	return !stmt.ReadOnly() && !stmt.Explains()
}

// beginsReadOnly spots libSQL's read-only transactions. In BEGIN TRANSACTION READONLY,
// SQLite sees only a transaction's name.
func beginsReadOnly(sql string) bool {
	_, found := cutBeginReadOnly(sql)
	return found || slices.Equal(hrana.Words(sql, 3), []string{"BEGIN", "TRANSACTION", "READONLY"})
}

// cutBeginReadOnly returns what follows a leading BEGIN READONLY [TRANSACTION], which
// SQLite cannot parse.
func cutBeginReadOnly(sql string) (rest string, found bool) {
	word, rest := hrana.NextWord(sql)
	for word == ";" {
		word, rest = hrana.NextWord(rest)
	}
	for _, want := range []string{"BEGIN", "READONLY"} {
		if word != want {
			return "", false
		}
		word, rest = hrana.NextWord(rest)
	}
	if word == "TRANSACTION" {
		word, rest = hrana.NextWord(rest)
	}
	return rest, word == ";" || word == ""
}

// plainVacuum tells VACUUM from VACUUM INTO.
func plainVacuum(sql string) bool {
	words := hrana.Words(sql, 3)
	return slices.Equal(words, []string{"VACUUM"}) || slices.Equal(words, []string{"VACUUM", "MAIN"})
}

// soleStatement returns the SQL of a pipeline that executes one statement and does nothing
// else, or "".
func soleStatement(requests []hrana.Request) string {
	if len(requests) != 1 || requests[0].Type != hrana.Execute {
		return ""
	}
	return *requests[0].Stmt.SQL
}

// OnlyCommits reports whether requests are one plain COMMIT.
func OnlyCommits(requests []hrana.Request) bool {
	return slices.Equal(hrana.Words(soleStatement(requests), 2), []string{"COMMIT"})
}
