// Package remote tests walrust-remote from outside, in the sqlite3 shell and in a Go
// program. Run `make` first.
package remote

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

func TestMain(m *testing.M) {
	if _, err := harness.BuildHost(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

const (
	remote = "vfs=walrust-remote"
	// shipOnlyWhenAsked makes each walrust_sync one batch.
	shipOnlyWhenAsked = "sync_interval=1h"
	// digest depends on every row of the table that fill makes.
	digest = "SELECT count(*), sum(id * version), sum(id * unicode(hex(body))) FROM t"
)

func fill(rows int) string {
	return fmt.Sprintf("CREATE TABLE t(id INTEGER PRIMARY KEY, version, body); "+
		"INSERT INTO t SELECT value, 1, randomblob(1000) FROM generate_series(1, %d)", rows)
}

// startWriter returns a leader whose table of so many rows is in the bucket.
func startWriter(cluster *harness.Cluster, rows int) *harness.Conn {
	writer := cluster.Node("writer", shipOnlyWhenAsked).StartShell().Open("app.db")
	writer.Exec(fill(rows))
	writer.Sync()
	return writer
}

// process is a shell or a Go host.
type process interface {
	Open(db string, options ...string) *harness.Conn
	TryOpen(db string, options ...string) (*harness.Conn, error)
	TryOpenURI(db, uri string) (*harness.Conn, error)
	Stderr() string
}

// inBothHosts runs a test with a reader that loads the library, and one that links it.
func inBothHosts(t *testing.T, test func(*testing.T, *harness.Cluster, *harness.Node, process)) {
	t.Parallel()
	for name, start := range map[string]func(*harness.Node) process{
		"shell": func(n *harness.Node) process { return n.StartShell() },
		"go":    func(n *harness.Node) process { return n.StartHost() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.FakeS3)
			node := cluster.Node("reader", remote)
			test(t, cluster, node, start(node))
		})
	}
}

type status struct {
	Role         string    `json:"role"`
	TXID         uint64    `json:"txid"`
	Timestamp    time.Time `json:"timestamp"`
	Files        int       `json:"files"`
	SizeBytes    int64     `json:"size_bytes"`
	FetchedBytes int64     `json:"fetched_bytes"`
	Requests     int       `json:"requests"`
	LastError    string    `json:"last_error"`
}

func statusOf(t *testing.T, conn *harness.Conn) (s status) {
	t.Helper()
	if err := json.Unmarshal([]byte(conn.Text("PRAGMA walrust_status")), &s); err != nil {
		t.Fatal(err)
	}
	return s
}

// requireReported checks each place where a failure should name its cause.
func requireReported(t *testing.T, p process, cause string) {
	t.Helper()
	plain, err := p.TryOpenURI("", ":memory:")
	if err != nil {
		t.Fatal(err)
	}
	defer plain.Close()
	places := map[string]string{"stderr": p.Stderr(), "walrust_last_error": plain.Text("SELECT walrust_last_error()")}
	if shell, ok := p.(*harness.Shell); ok {
		places["sqlite3_log"] = shell.Log()
	}
	for place, text := range places {
		if !strings.Contains(text, cause) {
			t.Errorf("%s does not say %q: %s", place, cause, text)
		}
	}
}
