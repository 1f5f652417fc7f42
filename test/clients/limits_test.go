package clients

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/internal/http/serve"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const endless = "WITH RECURSIVE up(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM up) "

func TestSizeAndTransactionLimits(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica, "--max-body", "64KiB", "--max-result", "64KiB", "--max-transactions", "2")
	a.expect("", makeCounter)
	long := "SELECT 1 -- " + strings.Repeat("x", 40<<10)
	a.expect("413 BODY_TOO_LARGE", long, long)
	const stored = `{"type":"execute","stmt":{"sql_id":1}}`
	a.expect("413 BODY_TOO_LARGE", `{"type":"store_sql","sql_id":1,"sql":"`+long+`"}`, stored, stored)
	a.expect("RESULT_TOO_LARGE 1", endless+"SELECT i FROM up", "SELECT 1")
	a.expect("", "CREATE TABLE wide(x "+strings.Repeat("y", 40<<10)+")")
	a.expect("RESULT_TOO_LARGE", "SELECT x FROM wide", "SELECT x FROM wide", "SELECT x FROM wide")

	// A write whose result is refused has not happened.
	const bulky = "UPDATE counter SET n = n + 1 RETURNING zeroblob(100000)"
	a.expect("RESULT_TOO_LARGE 0", bulky, readCounter)
	a.once(uuid.NewString(), 1).expect("RESULT_TOO_LARGE", bulky)
	baton := a.stream("", "1 RESULT_TOO_LARGE RESULT_TOO_LARGE", "BEGIN", increment, bulky, increment)
	a.stream(baton, "400 STREAM_EXPIRED", increment)
	a.expect("0", readCounter)

	idle := a.stream("", "0", readCounter)
	a.stream("", "0", "BEGIN", readCounter)
	baton = a.stream("", "0", "BEGIN", readCounter)
	a.stream(idle, "400 STREAM_EXPIRED", readCounter)
	a.stream("", "429 TOO_MANY_TRANSACTIONS", "BEGIN")
	a.expect("1", increment)
	a.stream(baton, "", "close")
	a.stream("", "", "BEGIN")
}

// serveHere runs a node in this process, under the race detector and with any limits.
func serveHere(t *testing.T, node *harness.Node, adjust func(*serve.Limits)) caller {
	mux := http.NewServeMux()
	front := httptest.NewServer(mux)
	config := serve.Config{URIs: []string{node.URI("app.db", "address="+front.URL)}, Address: front.URL, Limits: serve.DefaultLimits()}
	adjust(&config.Limits)
	s, err := serve.Open(config)
	require.OK(t, err)
	s.Mount(mux)
	t.Cleanup(func() {
		front.Close()
		s.Close()
	})
	return caller{t: t, url: front.URL}
}

func TestTimeLimits(t *testing.T) {
	cluster := harness.NewCluster(t, harness.Directory)
	inProcess(t)
	b := serveHere(t, cluster.Node("b", "role=follower"), func(l *serve.Limits) { l.LeaderWait, l.QueryTimeout = time.Millisecond, 50*time.Millisecond })
	b.expect("503 UNAVAILABLE", makeCounter)
	b.expect("QUERY_TIMEOUT QUERY_TIMEOUT", endless+"SELECT count(*) FROM up", "SELECT 1")
	b.await("1", "SELECT 1")

	a := serveHere(t, cluster.Node("a"), func(l *serve.Limits) { l.IdleTimeout, l.TransactionTimeout = 100*time.Millisecond, time.Nanosecond })
	a.expect("", makeCounter)
	// This write can get the lock only when the abandoned transaction has lost it.
	baton := a.stream("", "1", "BEGIN", increment)
	a.expect("1", increment)
	a.stream(baton, "400 STREAM_EXPIRED", "COMMIT")

	baton, _ = a.do("POST", "/v3/pipeline", pipeline(a.stream("", "2", "BEGIN", increment), readCounter)).summary()
	if baton != "" { // else the machine was slow, and it has expired by idleness
		a.stream(baton, "400 STREAM_EXPIRED", "COMMIT")
	}
	a.expect("1", readCounter)
}

func TestAnOpenWriteDoesNotKeepADeposedNodeFromFollowing(t *testing.T) {
	cluster := harness.NewCluster(t, harness.Directory, "renew_interval=50ms")
	inProcess(t)
	neverIdle := func(l *serve.Limits) { l.IdleTimeout = time.Hour }
	a := serveHere(t, cluster.Node("a"), neverIdle)
	a.expect("", makeCounter)
	b := serveHere(t, cluster.Node("b", "node=b"), neverIdle)
	baton := a.stream("", "1", "BEGIN", increment)
	cluster.Operator.RunOK(harness.Command(t), "promote", "--node", "b", cluster.Replica)
	b.expect("1 2", increment, increment)
	a.await("2 follower", readCounter, role)
	a.stream(baton, "400 STREAM_EXPIRED", "COMMIT")
}

func TestManyCallersAtOnce(t *testing.T) {
	cluster := harness.NewCluster(t, harness.Directory)
	inProcess(t)
	nodes := []caller{serveHere(t, cluster.Node("a"), func(*serve.Limits) {}), serveHere(t, cluster.Node("b"), func(*serve.Limits) {})}
	nodes[1].expect("", makeCounter)
	const requests, copies = 8, 4
	answers := make([][copies]string, requests)
	var callers sync.WaitGroup
	for i := range requests {
		id := uuid.NewString()
		for j := range copies {
			callers.Go(func() { answers[i][j] = nodes[j%2].once(id, 1).trySQL(increment) })
		}
		callers.Go(func() {
			if _, err := nodes[i%2].try("POST", "/v3/pipeline", pipeline("", "BEGIN", readCounter)); err != nil {
				t.Error(err)
			}
		})
	}
	callers.Wait()
	for _, got := range answers {
		require.Equal(t, "the answers to copies of one request", got, [copies]string{got[0], got[0], got[0], got[0]})
	}
	nodes[1].expect(fmt.Sprint(requests), readCounter)
}
