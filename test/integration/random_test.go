package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

var seedFlag = flag.Uint64("seed", 0, "the seed of the random SQL; 0 picks one")

const randomTables = 4

// sqlSource makes statements from a seed. It tracks no state, so some of them
// fail, and that is part of the workload.
type sqlSource struct{ *rand.Rand }

func (s sqlSource) pick(choices ...string) string { return choices[s.IntN(len(choices))] }

// body is an expression for a text that stays in its page or overflows it.
func (s sqlSource) body() string {
	return fmt.Sprintf("printf('%%.*c', %d + id %% 50, char(97 + (id + %d) %% 26))", 1<<s.IntN(14), s.IntN(26))
}

func (s sqlSource) createTable(table string) string {
	return fmt.Sprintf("CREATE TABLE IF NOT EXISTS %s(id INTEGER PRIMARY KEY, k INTEGER, body TEXT) %s", table, s.pick("", "WITHOUT ROWID"))
}

func (s sqlSource) next() string {
	table := fmt.Sprint("t", s.IntN(randomTables))
	some := fmt.Sprintf("id %% %d = %d", 2+s.IntN(8), s.IntN(2))
	switch roll := s.IntN(100); {
	case roll < 28:
		return fmt.Sprintf("INSERT OR %s INTO %s(id, k, body) SELECT id, id %% 7, %s FROM (SELECT n * %d AS id FROM %s)",
			s.pick("REPLACE", "IGNORE", "ABORT", "FAIL", "ROLLBACK"), table, s.body(), 1+s.IntN(20), series(1+s.IntN(60)))
	case roll < 42:
		return fmt.Sprintf("UPDATE %s SET k = k + 1, body = %s WHERE %s", table, s.body(), some)
	case roll < 52:
		return fmt.Sprintf("DELETE FROM %s WHERE %s", table, some)
	case roll < 60:
		return s.createTable(table)
	case roll < 68:
		return s.pick("DROP TABLE "+table, "DELETE FROM "+table, "DROP INDEX "+table+"_k", "ANALYZE",
			fmt.Sprintf("CREATE INDEX %s_k ON %[1]s(k, body)", table),
			fmt.Sprintf("ALTER TABLE %s ADD COLUMN extra%d DEFAULT 5", table, s.IntN(3)))
	case roll < 86:
		return s.pick("BEGIN", "BEGIN IMMEDIATE", "COMMIT", "COMMIT", "COMMIT", "ROLLBACK", "SAVEPOINT s", "ROLLBACK TO s", "RELEASE s")
	case roll < 91:
		return s.pick("VACUUM", "PRAGMA incremental_vacuum", fmt.Sprint("PRAGMA user_version = ", s.IntN(1000)))
	case roll < 96:
		return "PRAGMA wal_checkpoint(" + s.pick("PASSIVE", "FULL", "RESTART", "TRUNCATE") + ")"
	default:
		return s.pick("PRAGMA cache_size = 5", "PRAGMA cache_size = 2000", "PRAGMA wal_autocheckpoint = 20", "PRAGMA wal_autocheckpoint = 1000")
	}
}

// The same statements run on SQLite without walrust, which shows that the shim
// changes no outcome and that what the nodes agree on is right.
func TestRandomSQL(t *testing.T) {
	t.Parallel()
	withEachApp(t, func(t *testing.T, start, startOther startApp) {
		seed := *seedFlag
		if seed == 0 {
			seed = rand.Uint64()
		}
		t.Logf("repeat with: go test ./test/integration -run '%s' -seed %d", t.Name(), seed)
		source := sqlSource{rand.New(rand.NewPCG(seed, 0))}

		setup := fmt.Sprintf("PRAGMA page_size = %d; PRAGMA auto_vacuum = %d; PRAGMA journal_mode = WAL;", 512<<source.IntN(8), source.IntN(3))
		for i := range randomTables {
			setup += source.createTable(fmt.Sprint("t", i)) + ";"
		}
		cluster, leader, follower := startPair(t, start, startOther, setup)
		reference := cluster.Node("reference")
		reference.PlainSQL(reference.Path("plain.db"), setup)
		plain, err := start(reference).TryOpenURI("plain.db", reference.Path("plain.db"))
		if err != nil {
			t.Fatal(err)
		}
		run := func(statement string) {
			t.Helper()
			_, got := leader.TryQuery(statement)
			_, want := plain.TryQuery(statement)
			if fmt.Sprint(got) != fmt.Sprint(want) {
				t.Fatalf("%s gave %v, but %v without walrust", statement, got, want)
			}
		}

		for range 4 {
			for range 150 {
				run(source.next())
				if source.IntN(12) == 0 {
					run("COMMIT")
					leader.Sync()
				}
			}
			run("COMMIT")
			requireReplicated(t, cluster, leader, follower)
			requireSameContent(t, follower, plain)
		}
	})
}

func requireSameContent(t *testing.T, conn, reference *harness.Conn) {
	t.Helper()
	queries := []string{"SELECT name, sql FROM sqlite_schema WHERE name NOT LIKE 'sqlite%' ORDER BY name", "PRAGMA user_version"}
	for _, table := range reference.Query("SELECT name FROM sqlite_schema WHERE name GLOB 't?'") {
		queries = append(queries, "SELECT id, k, length(body), substr(body, -1) FROM "+table[0]+" ORDER BY id")
	}
	for _, query := range queries {
		conn.Require(query, reference.Text(query))
	}
}
