package clients

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// awaitRegistration waits until the bucket has the follower's address.
func awaitRegistration(t *testing.T, cluster *harness.Cluster, follower *server) {
	t.Helper()
	require.Eventually(t, "the registration of "+follower.node.Name, func() bool {
		return strings.Contains(fmt.Sprint(cluster.Report().Nodes), follower.url)
	})
}

func TestABatonIsGoodOnEveryNode(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	flags := []string{"--token", "rw", "--read-token", "ro"}
	first, second := pair(t, cluster, flags...)
	third := serveOn(t, cluster.Node("c"), cluster.Replica, flags...)
	awaitRegistration(t, cluster, second)
	awaitRegistration(t, cluster, third)
	a, b, c := first.as("rw"), second.as("rw"), third.as("rw")
	a.expect("", makeCounter)

	n := 0
	for _, opener := range []caller{a, b} {
		for _, closer := range []caller{a, b, c} {
			// On b the stream starts as a read, and moves to the leader with its stored SQL.
			baton := opener.stream("", "1", `{"type":"store_sql","sql_id":7,"sql":"`+increment+`"}`, "SELECT 1")
			baton = c.stream(baton, "", "BEGIN")
			for _, next := range []caller{a, b, c} {
				n++
				baton = next.stream(baton, fmt.Sprint(n), `{"type":"execute","stmt":{"sql_id":7}}`)
			}
			got := closer.do("POST", "/v2/pipeline", pipeline(baton, "COMMIT", "close"))
			require.Contains(t, "the bookmark", got.header.Get("Walrust-Bookmark"), "w1-")
			closer.expect(fmt.Sprint(n), readCounter)
			c.stream(baton, "400 STREAM_EXPIRED", "COMMIT")
		}
	}

	// A follower's snapshot is read through the leader, by a pipeline and by a cursor.
	b.await("18 follower", readCounter, role)
	baton := b.stream("", "18", "BEGIN READONLY", readCounter)
	a.expect("19", increment)
	first.as("ro").stream(baton, "400 STREAM_EXPIRED", readCounter)
	first.stream(baton, "401 UNAUTHORIZED", readCounter)
	a.with("Walrust-Direct", "1").stream(baton, "400 STREAM_EXPIRED", readCounter)
	baton = a.stream(baton, "18 follower", readCounter, role)
	cursor := c.do("POST", "/v3/cursor", `{"baton":"`+baton+`","batch":{"steps":[{"stmt":{"sql":"`+readCounter+`"}}]}}`)
	require.Contains(t, "the cursor", cursor.body, `"value":"18"`)

	baton = b.stream("", "20", "BEGIN", increment)
	id := uuid.NewString()
	for _, s := range []caller{c, a, b} {
		s.once(id, 1).stream(baton, "", "COMMIT", "close")
	}
	a.expect("20", readCounter)
}

func TestAStreamOutlastsAChangeOfRolesAndAnOutage(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket")
	a, b := pair(t, cluster)
	a.expect("", makeCounter)
	cluster.Operator.RunOK(harness.Command(t), "promote", "--node", "b", cluster.Replica)
	b.await("leader", role)
	awaitRegistration(t, cluster, a)
	baton := b.stream(a.stream("", "0", "BEGIN READONLY", readCounter), "0 follower", readCounter, role)

	outage := b.node.Proxy.Add(s3test.Match{Key: "nodes/"}, s3test.Refuse())
	defer outage.Remove()
	b.stream(baton, "0 follower", readCounter, role, "close")
}

func TestARelayOutlastsAFailedLookupAndShowsForwardedWrites(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket")
	a, b := pair(t, cluster)
	c := serveOn(t, cluster.Node("c"), cluster.Replica)
	a.expect("", makeCounter)
	c.await("0 follower", readCounter, role)
	awaitRegistration(t, cluster, c)
	baton := c.stream("", "0", readCounter)
	lookup := s3test.Match{Method: "GET", Key: "nodes/c.json"}

	denied := b.node.Proxy.Add(lookup, s3test.Status(http.StatusForbidden))
	refused := b.do("POST", "/v2/pipeline", pipeline(baton, readCounter)).String()
	require.Mentions(t, refused, "STREAM_EXPIRED", "this node's log says why")
	require.Equal(t, "the answer names the bucket", strings.Contains(refused, "s3://"), false)
	denied.Remove()

	downloads := s3test.Match{Method: "GET", Key: "/0000/"}
	behind := c.node.Proxy.Add(downloads, s3test.Refuse())
	b.expect("1", increment)
	lookup.Times = 1
	b.node.Proxy.Add(lookup, s3test.Status(http.StatusServiceUnavailable))
	b.stream(baton, "1", readCounter, "close")

	// The stream's node has the write that b forwarded, and lacks a later one of its own.
	behind.Remove()
	c.await("1 follower", readCounter, role)
	c.node.Proxy.Add(downloads, s3test.Refuse())
	baton = c.stream("", "1 follower", readCounter, role)
	c.expect("2", increment)
	b.stream(baton, "2", readCounter, "close")
}

func TestABatonWhoseNodeIsGone(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a, b := pair(t, cluster)
	a.expect("", makeCounter)
	b.await("0 follower", readCounter, role)
	awaitRegistration(t, cluster, b)
	baton := a.stream(b.stream("", "0", "BEGIN READONLY", readCounter), "0", readCounter)
	gone := func() {
		t.Helper()
		require.Mentions(t, a.do("POST", "/v2/pipeline", pipeline(baton, increment)).String(),
			"400", "STREAM_EXPIRED", "node b", "Nothing was run", "start again")
	}
	b.Kill()
	gone()
	a.once(uuid.NewString(), 1).stream(baton, "TRANSACTION_LOST", "COMMIT", "close")

	// The node comes back at another address, and without the stream.
	b.listen(uniqueLoopbackHost() + ":0")
	awaitRegistration(t, cluster, b)
	a.stream(b.stream("", "0", "BEGIN READONLY", readCounter), "follower", role, "close")
	gone()
	a.expect("0", readCounter)
}

func TestARelayedCommitThatMayHaveRunSaysSo(t *testing.T) {
	t.Parallel()
	// The node that relays does not have the stream's stored SQL, so it cannot ask the next leader.
	for name, once := range map[string]bool{"plain": false, "exactly once, by stored SQL": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, harness.FakeS3, "durability=bucket")
			a, b := pair(t, cluster)
			b.expect("", makeCounter)
			baton := a.stream("", "1", `{"type":"store_sql","sql_id":1,"sql":"COMMIT"}`, "BEGIN", increment)
			relay, commit := b.caller, "COMMIT"
			if once {
				relay, commit = b.once(uuid.NewString(), 1), `{"type":"execute","stmt":{"sql_id":1}}`
			}
			held := a.node.Proxy.Add(batchUploads, s3test.Hold())
			defer held.Remove()
			answer := make(chan string, 1)
			go func() {
				got, err := relay.try("POST", "/v2/pipeline", pipeline(baton, commit, "close"))
				answer <- fmt.Sprint(got, err)
			}()
			require.Eventually(t, "the commit", func() bool { return len(answer) > 0 || a.trySQL(readCounter) == "1" })
			a.Kill()
			require.Mentions(t, <-answer, "502", "OUTCOME_UNKNOWN")
		})
	}
}

func TestABatonLeadsOnlyToANodeOfTheBucket(t *testing.T) {
	t.Parallel()
	var visits atomic.Int32
	outsider := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { visits.Add(1) }))
	defer outsider.Close()
	// This baton is well made, by a node of another bucket that gives the outsider as its address.
	elsewhere := harness.NewCluster(t, harness.Directory)
	baton := serveOn(t, elsewhere.Node("x"), elsewhere.Replica, "--address", outsider.URL).stream("", "1", "SELECT 1")

	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica)
	stem := strings.TrimSuffix(baton, "x")
	for _, bad := range []string{baton, stem + outsider.URL, stem + "../leader", stem + "a", stem, "..", outsider.URL, strings.Repeat(stem, 100)} {
		a.stream(bad, "400 STREAM_EXPIRED", "SELECT 1")
	}
	register := func(age time.Duration) {
		record, err := json.Marshal(map[string]any{"format": 1, "instance_id": "x", "address": outsider.URL, "last_seen": time.Now().Add(-age)})
		require.OK(t, err)
		cluster.Bucket.Put("nodes/x.json", record)
	}
	register(time.Hour) // the address may be another machine's by now
	a.stream(baton, "400 STREAM_EXPIRED", "SELECT 1")
	require.Equal(t, "the requests to an address that the bucket does not give", visits.Load(), 0)

	register(0)
	a.do("POST", "/v2/pipeline", pipeline(baton, "SELECT 1"))
	require.Equal(t, "the requests once it does", visits.Load(), 1)
}

// The batons of an earlier release name no node.
func TestABatonThatNamesNoNodeGoesToTheLeader(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	batonField := regexp.MustCompile(`("baton":"[A-Z0-9]+)([^"]*)`)
	var owner atomic.Pointer[[]byte]
	strip := func(body []byte) []byte {
		if found := batonField.FindSubmatch(body); found != nil {
			owner.Store(new(bytes.Clone(found[2])))
		}
		return batonField.ReplaceAll(body, []byte("${1}"))
	}
	restore := func(body []byte) []byte {
		return batonField.ReplaceAllFunc(body, func(field []byte) []byte { return append(bytes.Clone(field), *owner.Load()...) })
	}
	_, a := serveRewritten(t, cluster, "a", strip, restore)
	b := serveOn(t, cluster.Node("b"), cluster.Replica)
	a.expect("", makeCounter)
	baton := b.stream(a.stream("", "1", "BEGIN", increment), "2", increment)
	b.stream(baton, "", "COMMIT", "close")
	b.stream(baton, "400 STREAM_EXPIRED", "COMMIT")
	a.expect("2", readCounter)
}

func TestARequestThatAFrozenNodeDidNotAcceptNeverRuns(t *testing.T) {
	t.Parallel()
	a, b := pair(t, harness.NewCluster(t, harness.Directory))
	b.expect("", makeCounter)
	baton := a.stream("", "1", "BEGIN", increment)
	a.Pause()
	got := b.do("POST", "/v2/pipeline", pipeline(baton, "COMMIT", "close"))
	a.Resume()
	require.Mentions(t, got.String(), "STREAM_EXPIRED", "node a", "did not accept")
	a.expect("1", increment) // which waits for the idle transaction to be rolled back
}
