package failover

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

type registration struct {
	InstanceID      string    `json:"instance_id"`
	Address         string    `json:"address"`
	Role            string    `json:"role"`
	LeaderSessionID string    `json:"leader_session_id"`
	LastSeen        time.Time `json:"last_seen"`
}

func readRegistration(t *testing.T, c *harness.Cluster, node string) (r registration) {
	t.Helper()
	require.OK(t, json.Unmarshal(c.Bucket.Get("nodes/"+node+".json"), &r))
	return r
}

func waitRegistered(t *testing.T, c *harness.Cluster, node string) {
	t.Helper()
	require.Eventually(t, "only "+node+" is registered", func() bool {
		return slices.Equal(c.Bucket.Keys("nodes/"), []string{"nodes/" + node + ".json"}) &&
			readRegistration(t, c, node).LeaderSessionID == c.Bucket.Lease().SessionID
	})
}

func TestRegistrationLastsAsLongAsANodeFollows(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := addNode(c, "a").StartShell().Open(db)
	initTable(t, a)
	const address = "http://127.0.0.1:1/b"
	b := addNode(c, "b", "address="+address).StartShell().Open(db)
	waitRegistered(t, c, "b")
	first := readRegistration(t, c, "b")
	require.Equal(t, "the registration", first, registration{"b", address, "follower", a.Status().SessionID, first.LastSeen})
	require.Eventually(t, "the heartbeat comes", func() bool { return readRegistration(t, c, "b").LastSeen.After(first.LastSeen) })

	b.Exec("PRAGMA walrust_promote")
	waitRegistered(t, c, "a")
	require.Equal(t, "the leader's address", a.Status().LeaderAddress, address)
	a.Process.Quit()
	require.Equal(t, "registrations after a clean stop", len(c.Bucket.Keys("nodes/")), 0)
}

func TestStatusIgnoresStaleAndForeignRegistrations(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a := addNode(c, "a").StartShell().Open(db)
	initTable(t, a)
	session, now := a.Status().SessionID, time.Now()
	for _, r := range []registration{
		{"fresh", "", "follower", session, now},
		{"stale", "", "follower", session, now.Add(-time.Minute)},
		{"foreign", "", "follower", "an earlier session", now},
	} {
		data, err := json.Marshal(r)
		require.OK(t, err)
		c.Bucket.Put("nodes/"+r.InstanceID+".json", data)
	}
	if nodes := c.Report().Nodes; len(nodes) != 1 || nodes[0]["instance_id"] != "fresh" {
		t.Errorf("the status lists %v", nodes)
	}
}

func TestStatusShowsAFollowersLag(t *testing.T) {
	t.Parallel()
	p := newPair(t, "durability=bucket")
	p.b.Node.Proxy.Add(s3test.Match{Key: db + "/"}, s3test.Refuse())
	p.a.Exec(insert("one") + "; " + insert("two"))
	require.Eventually(t, "b registers its lag", func() bool {
		var r struct {
			LagMillis int64 `json:"lag_ms"`
		}
		return len(p.Bucket.Keys("nodes/b")) == 1 && json.Unmarshal(p.Bucket.Get("nodes/b.json"), &r) == nil && r.LagMillis > 0
	})
	if nodes := p.Report().Nodes; len(nodes) != 1 || nodes[0]["lag_ms"].(float64) <= 0 {
		t.Errorf("the status lists %v", nodes)
	}
	text := p.Operator.RunOK(harness.Command(t), "status", p.Replica)
	if !regexp.MustCompile(`(?m)^b .* [1-9]\d* ms +2$`).MatchString(text) {
		t.Errorf("b is not shown lagging by two batches:\n%s", text)
	}
}

func TestEachEpochRecordsWhoWhenWhyAndFromWhere(t *testing.T) {
	t.Parallel()
	c := newCluster(t, "durability=bucket")
	began := time.Now()
	nodeA, nodeB := addNode(c, "a"), addNode(c, "b")
	var want []string
	var txid uint64
	// Each leader commits, so that the epochs start at different places.
	leads := func(conn *harness.Conn, reason string) {
		conn.WaitRole(harness.Leader)
		want = append(want, fmt.Sprintf("%d %s %s %d", len(want)+1, conn.Node.Name, reason, txid))
		write(t, conn, createTable+"; "+insert(reason))
		txid = conn.Sync()
		record := fmt.Sprintf("epochs/%012d/", len(want))
		require.Eventually(t, "the epoch is on record", func() bool { return len(c.Bucket.Keys(record)) == 1 })
	}
	a := nodeA.StartShell().Open(db)
	leads(a, "no lease")
	a.Process.Kill()
	a = nodeA.StartShell().Open(db)
	leads(a, "restart")
	b := nodeB.StartShell().Open(db)
	b.Exec("PRAGMA walrust_promote")
	leads(b, "handover")
	promote(t, c, "a", "--force")
	leads(a, "forced")
	b.Process.Quit()
	a.Process.Quit()
	b = nodeB.StartShell().Open(db, shortLease)
	leads(b, "released")
	b.Process.Kill()
	leads(nodeA.StartShell().Open(db), "expired")

	var got []string
	text := c.Operator.RunOK(harness.Command(t), "status", c.Replica)
	for _, epoch := range c.Report().Epochs {
		from := epoch["from_txid"].(map[string]any)[db]
		got = append(got, fmt.Sprintf("%.0f %s %s %.0f", epoch["epoch"], epoch["instance_id"], epoch["reason"], from))
		require.Mentions(t, text, epoch["reason"].(string), fmt.Sprintf("%s=%.0f", db, from))
		at, err := time.Parse(time.RFC3339Nano, epoch["claimed_at"].(string))
		if err != nil || at.Before(began) || at.After(time.Now()) {
			t.Errorf("epoch %v is out of order in time", epoch)
		}
		began = at
	}
	require.Equal(t, "the epochs", strings.Join(got, "\n"), strings.Join(want, "\n"))
	require.Mentions(t, text, "leader: a, epoch 6")
}
