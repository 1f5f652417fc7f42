package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

var seedFlag = flag.Uint64("seed", 0, "the seed of the random SQL; 0 picks one")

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
		source := harness.SQLSource{Rand: rand.New(rand.NewPCG(seed, 0))}

		setup := fmt.Sprintf("PRAGMA page_size = %d; PRAGMA auto_vacuum = %d; PRAGMA journal_mode = WAL;", 512<<source.IntN(8), source.IntN(3))
		for i := range harness.RandomTables {
			setup += source.CreateTable(fmt.Sprint("t", i)) + ";"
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
				run(source.Next())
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
