package clients

import (
	"fmt"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// SQLite checks its cached schema when a statement runs, or names something that is
// missing. Each probe here is the first that an idle connection sees after a migration.
func TestNoStreamSeesAStaleSchema(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a, b := pair(t, cluster)
	const widen, index = "ALTER TABLE T ADD b", "CREATE INDEX T_i ON T(a)"
	probes := []struct {
		migration, request, want string
		writes                   bool
	}{
		{widen, "INSERT INTO T VALUES (1, 2)", `"affected_row_count":1`, true},
		{"DROP TABLE T", "CREATE TABLE T(z)", `"affected_row_count":0`, true},
		{widen, "SELECT * FROM T UNION SELECT 1, 'two'", `"two"`, false},
		{widen, "SELECT * FROM T", `"name":"b"`, false},
		{widen, `{"type":"describe","sql":"SELECT * FROM T"}`, `"name":"b"`, false},
		{widen, "PRAGMA table_info(T)", `"value":"b"`, false},
		{index, "PRAGMA index_info(T_i)", `"value":"a"`, false},
		{index, "SELECT name FROM pragma_index_info('T_i')", `"value":"a"`, false},
		{index, "EXPLAIN QUERY PLAN SELECT a FROM T WHERE a = 1", "COVERING INDEX", false},
		{"CREATE TABLE T_child(x REFERENCES T(a))", "PRAGMA foreign_key_list(T_child)", `"value":"x"`, false},
	}
	for i, probe := range probes {
		// The leader's own connection makes the change on a, and the log on b.
		for _, s := range []*server{a, b} {
			if probe.writes && s == b {
				continue
			}
			for _, reuse := range []string{"a pooled connection", "an open stream"} {
				table := fmt.Sprint("t", i, s.node.Name, len(reuse))
				named := strings.NewReplacer("T_", table+"_", " T ", " "+table+" ", " T(", " "+table+"(", "(T)", "("+table+")", ` T"`, " "+table+`"`)
				name := func(sql string) string { return strings.TrimSpace(named.Replace(sql + " ")) }
				migrate := func(sql string) {
					a.expect("", name(sql))
					s.await(a.trySQL("PRAGMA schema_version")+" "+map[*server]string{a: "leader", b: "follower"}[s], "PRAGMA schema_version", role)
				}
				migrate("CREATE TABLE T(a)")
				baton := s.stream("", "", name("SELECT * FROM T"))
				migrate(probe.migration)
				if reuse == "a pooled connection" { // the last one released is the next one used
					baton = s.stream(baton, "", "close")
				}
				got := s.with("Walrust-Direct", "1").do("POST", "/v3/pipeline", pipeline(baton, name(probe.request), "close"))
				if !strings.Contains(got.body, probe.want) {
					t.Errorf("%s, on %s of node %s: got %v, want %s", name(probe.request), reuse, s.node.Name, got, probe.want)
				}
			}
		}
	}
}

// A read would start the transaction's snapshot, and its first write could then not
// wait for the lock.
func TestCheckingTheSchemaStartsNoSnapshot(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica)
	a.expect("", makeCounter, "CREATE TABLE t(a)")
	baton := a.stream("", "0", readCounter, "BEGIN")
	a.expect("", "ALTER TABLE t ADD b")
	got := a.do("POST", "/v3/pipeline", pipeline(baton, `{"type":"describe","sql":"SELECT * FROM t"}`))
	require.Contains(t, "the description", got.body, `"name":"b"`)
	baton, _ = got.summary()
	a.expect("1", increment)
	a.stream(baton, "2", increment, "COMMIT", "close")
}
