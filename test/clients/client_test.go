package clients

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/client"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestWhatEachBinaryImports(t *testing.T) {
	t.Parallel()
	list := func(format, path string) string {
		out, err := exec.Command("go", "list", "-deps", "-f", format, path).CombinedOutput()
		require.OK(t, err)
		return string(out)
	}
	require.Equal(t, "the client's packages that use cgo", list("{{if and .CgoFiles (not .Standard)}}{{.ImportPath}}{{end}}", "../../client"), "")
	library := list("{{.ImportPath}}", "../../cmd/loadvfs")
	for _, name := range strings.Fields("client gateway internal/http/hrana internal/http/route internal/http/sqlite internal/http/serve") {
		if strings.Contains(library, "walrust/"+name+"\n") {
			t.Errorf("the loadable library links %s", name)
		}
	}
}

func TestTheClientRoutes(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "sync_interval=1h")
	c := connect(t, cluster, client.Options{})
	early := make(chan error, 1)
	go func() {
		_, err := c.Exec(t.Context(), makeCounter)
		early <- err
	}()
	a, b := pair(t, cluster)
	require.OK(t, <-early)
	query := func(c *client.Client, sql string) string {
		result, err := c.Query(t.Context(), sql)
		require.OK(t, err)
		return fmt.Sprint(result.Rows[0][0])
	}
	harness.Eventually(t, func() error {
		if len(cluster.Bucket.Keys("nodes/b")) == 0 {
			return errors.New("the follower has not registered")
		}
		return nil
	})
	require.Equal(t, "who answers a read", query(c, role), "follower")
	require.Equal(t, "a write sent as a query", query(c, increment), "1")
	require.Equal(t, "a read that the follower is too far behind for", query(c, readCounter), "1")

	a.trySQL("PRAGMA walrust_sync")
	b.await("1", readCounter)
	outage := cluster.Operator.Proxy.Partition()
	require.Equal(t, "a write while the client cannot reach the bucket", query(c, increment), "2")
	outage.Remove()
	b.Pause()
	require.Equal(t, "who answers while the follower is frozen", query(c, role), "leader")
	b.Resume()

	require.OK(t, c.Close())
	_, err := c.Query(t.Context(), role)
	require.Contains(t, "a call after Close", code(err), "closed")
	_, err = connect(t, harness.NewCluster(t, harness.Directory), client.Options{Patience: time.Millisecond}).Query(t.Context(), role)
	require.Contains(t, "a call to an empty replica", code(err), "no lease")
}

func TestTheDriver(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a, _ := pair(t, cluster, "--token", "a&b", "--max-body", "1MiB", "second.db")
	db, err := sql.Open("walrust", cluster.Replica+"?name=second.db&token=a%26b")
	require.OK(t, err)
	defer db.Close()
	require.OK(t, db.Ping())
	_, err = db.Exec("CREATE TABLE t(id INTEGER PRIMARY KEY, at DATETIME, flag BOOLEAN, data BLOB); CREATE TABLE u(x UNIQUE);")
	require.OK(t, err)
	a.as("a&b").expect("0", "SELECT count(*) FROM sqlite_schema")

	then := time.Date(2026, 1, 2, 3, 4, 5, 6, time.FixedZone("", 3600))
	result, err := db.Exec("INSERT INTO t VALUES (41, ?, ?, :data)", then, true, sql.Named("data", []byte{0, 255}))
	require.OK(t, err)
	id, _ := result.LastInsertId()
	affected, _ := result.RowsAffected()
	require.Equal(t, "the id and the count", [2]int64{id, affected}, [2]int64{41, 1})
	var at time.Time
	var flag bool
	var data []byte
	stmt, err := db.Prepare("SELECT at, flag, data FROM t WHERE id = ?")
	require.OK(t, err)
	require.OK(t, stmt.QueryRow(id).Scan(&at, &flag, &data))
	require.Equal(t, "the row", fmt.Sprintf("%t %t %x", at.Equal(then), flag, data), "true true 00ff")

	count := func() (n int) {
		require.OK(t, db.QueryRow("SELECT count(*) FROM u").Scan(&n))
		return n
	}
	begin := func(readOnly bool, statements ...string) (tx *sql.Tx, codes string) {
		tx, err := db.BeginTx(t.Context(), &sql.TxOptions{ReadOnly: readOnly})
		require.OK(t, err)
		for _, statement := range statements {
			_, err := tx.Exec(statement)
			codes += code(err) + " "
		}
		return tx, strings.TrimSpace(codes)
	}
	const one, two = "INSERT INTO u VALUES (1)", "INSERT INTO u VALUES (2)"
	tx, codes := begin(false, one, one)
	require.Equal(t, "a transaction with a failure", fmt.Sprint(codes, count(), tx.Commit(), count()), "<nil> SQLITE_CONSTRAINT0 <nil> 1")
	tx, codes = begin(false, two+"; DELETE FROM t")
	require.Equal(t, "a rollback", fmt.Sprint(codes, tx.Rollback(), count()), "<nil><nil> 1")
	tx, codes = begin(false, "INSERT OR ROLLBACK INTO u VALUES (1)", two)
	require.Equal(t, "a transaction that SQLite ended", codes+" "+code(tx.Commit()), "SQLITE_CONSTRAINT TRANSACTION_LOST TRANSACTION_LOST")
	// TRANSACTION_LOST would have the caller run it again, for ever.
	tx, codes = begin(false, two, "SELECT 1 -- "+strings.Repeat("x", 1<<20))
	require.Equal(t, "a transaction that can never succeed", codes+" "+code(tx.Commit()), "<nil> BODY_TOO_LARGE BODY_TOO_LARGE")
	tx, codes = begin(true, "SELECT * FROM u", two)
	require.Equal(t, "a read-only transaction", codes+" "+code(tx.Commit()), "<nil> SQLITE_READONLY <nil>")

	for statement, want := range map[string]string{
		"PRAGMA foreign_keys = ON": "<nil>", "VACUUM": "<nil>", "BEGIN": "use BeginTx", "PRAGMA foreign_keys=off": "SQLITE_ERROR", "SELECT '\xff'": "not UTF-8",
		"SELECT 1; BEGIN; " + two: "TRANSACTION_LOST", "SELECT 1 -- " + strings.Repeat("x", 1<<20): "BODY_TOO_LARGE",
	} {
		_, err = db.Exec(statement)
		require.Contains(t, statement[:min(len(statement), 40)], code(err), want)
	}
	require.Equal(t, "the rows in the end", count(), 1)

	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := db.QueryRowContext(ctx, endless+"SELECT count(*) FROM up").Scan(&id); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v from an endless query", err)
	}
	_, err = connect(t, cluster, client.Options{}).Exec(t.Context(), one)
	require.Equal(t, "a call with no token", code(err), "UNAUTHORIZED")
}

func TestTheClientChecksItsToken(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	_, err := client.Open(cluster.Replica, client.Options{Token: "top\nsecret"})
	require.Contains(t, "a token of two lines", code(err), "printable ASCII")
	for _, replica := range []string{t.TempDir(), "file://" + t.TempDir(), "s3://bucket/prefix"} {
		_, err = sql.Open("walrust", replica+"?authToken=secret")
		if err == nil || strings.Contains(err.Error(), "secret") {
			t.Fatalf("got %v for a misnamed token after %s, want a refusal that does not quote it", err, replica)
		}
	}

	// A token that is read from a file ends in a newline, on the server and in the client.
	serveOn(t, cluster.Node("a"), cluster.Replica, "--token", "secret\n")
	_, err = connect(t, cluster, client.Options{Token: "secret\n"}).Exec(t.Context(), makeCounter)
	require.OK(t, err)
}
