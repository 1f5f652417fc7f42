package embedding

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	// neverShip leaves a commit in the file until something asks for a flush.
	neverShip = "sync_interval=1h"
	// endlessLease outlasts the harness's timeout, so a test that waits for it to expire fails.
	endlessLease = "lease_ttl=1h&renew_interval=100ms"

	createTable = "CREATE TABLE t(x)"
	listValues  = "SELECT group_concat(x) FROM (SELECT x FROM t ORDER BY rowid)"
	countRows   = "SELECT count(*) FROM t"
	flush       = "PRAGMA walrust_sync"
)

var durabilities = []string{"async", "fsync", "bucket"}

// insertBlobs adds rows of random bytes to t. go-sqlite3 has no generate_series.
func insertBlobs(rows, bytesEach int) string {
	return fmt.Sprintf("WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n+1 FROM s WHERE n < %d) "+
		"INSERT INTO t SELECT randomblob(%d) FROM s", rows, bytesEach)
}

func inParallel(t *testing.T, name string, test func(t *testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}

func requireCode(t *testing.T, what string, err error, code harness.Code) {
	t.Helper()
	if !harness.HasCode(err, code) {
		t.Fatalf("%s gave error %v, want code %d", what, err, code)
	}
}

// requireRestored checks what the bucket holds at this moment.
func requireRestored(t *testing.T, cluster *harness.Cluster, db, query, want string) {
	t.Helper()
	require.Equal(t, "on a restore of "+db+", "+query, cluster.Operator.PlainSQL(cluster.Restore(db), query), want)
}

// requireNoErrorOrRescue is needed beside a comparison of pages because nodes repair
// themselves, which could hide a bad batch.
func requireNoErrorOrRescue(t *testing.T, conns ...sqlConn) {
	t.Helper()
	for _, conn := range conns {
		if status := conn.Status(); status.LastError != "" || len(status.Rescued) > 0 {
			t.Fatalf("node %s has an error or a rescued file: %+v", status.Node, status)
		}
	}
}

// requireReplicated requires the leader's file on node, a restore and each
// follower to be equal page for page, with no rescue on the way.
func requireReplicated(t *testing.T, cluster *harness.Cluster, node *harness.Node, leader sqlConn, followers ...*harness.Conn) {
	t.Helper()
	leader.Exec(flush)
	status := leader.Status()
	restored := cluster.Restore(status.Database)
	node.RequireImage(status.Database, restored)
	leader.Require("PRAGMA integrity_check", "ok")
	requireNoErrorOrRescue(t, leader)
	for _, follower := range followers {
		follower.WaitTXID(status.TXID)
		follower.Node.RequireImage(follower.DB, restored)
		requireNoErrorOrRescue(t, follower)
	}
}

// leaseState is the part of leader.json that harness.Lease leaves out.
type leaseState struct {
	Serial   uint64 `json:"serial"`
	Released bool   `json:"released"`
}

func readLease(t *testing.T, cluster *harness.Cluster) (lease leaseState) {
	t.Helper()
	require.OK(t, json.Unmarshal(cluster.Bucket.Get("leader.json"), &lease))
	return lease
}

// requireLeaseKept requires the lease to be still that of claim, and a live process to renew it.
func requireLeaseKept(t *testing.T, cluster *harness.Cluster, claim harness.Lease) {
	t.Helper()
	// One renewal may have been on its way from a process that has since died.
	target := readLease(t, cluster).Serial + 2
	harness.Eventually(t, func() error {
		lease := readLease(t, cluster)
		require.Equal(t, "the lease is released", lease.Released, false)
		if lease.Serial < target {
			return errors.New("nobody renews the lease")
		}
		return nil
	})
	require.Equal(t, "the lease", cluster.Bucket.Lease(), claim)
}

// waitRequests lets time pass by a node's own clock: until it has made n more
// requests of the lease.
func waitRequests(t *testing.T, node *harness.Node, method string, n int) {
	t.Helper()
	target := node.Proxy.Count(method, "leader.json") + n
	harness.Eventually(t, func() error {
		if have := node.Proxy.Count(method, "leader.json"); have < target {
			return fmt.Errorf("node %s has sent %d of %d %ss of the lease", node.Name, have, target, method)
		}
		return nil
	})
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	require.OK(t, err)
	return string(data)
}

// fileSize returns 0 for a missing file.
func fileSize(t *testing.T, path string) int64 {
	t.Helper()
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0
	}
	require.OK(t, err)
	return info.Size()
}

// requirePlainFile requires that walrust has kept nothing for a file.
func requirePlainFile(t *testing.T, cluster *harness.Cluster, node *harness.Node, db string) {
	t.Helper()
	if keys := cluster.Bucket.Keys(db + "/"); len(keys) > 0 {
		t.Fatalf("%s is in the bucket: %v", db, keys)
	}
	if _, err := os.Stat(node.Path(db + "-walrust")); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("%s has side files: %v", db, err)
	}
}
