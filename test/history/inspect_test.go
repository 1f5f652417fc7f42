package history

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

type listing struct {
	Points []struct {
		TXID, Epoch uint64
		Timestamp   time.Time
		Kind        string
	}
	Omitted int
	Epochs  []struct{ Epoch uint64 }
}

// String gives the batch, the kind and the epoch of each point.
func (l listing) String() string {
	var points []string
	for _, p := range l.Points {
		points = append(points, fmt.Sprintf("%d %s %d", p.TXID>>20-1, p.Kind, p.Epoch))
	}
	return strings.Join(points, ", ")
}

func TestLogListsThePointsThatARestoreReaches(t *testing.T) {
	t.Parallel()
	s := newScenario(t, harness.Directory)
	s.writeUpTo(18)
	s.compact(coarsen...)
	s.restart()
	s.writeUpTo(19)

	all := report[listing](t, run(s.Cluster, s.Operator, "log"))
	require.Equal(t, "the points", all.String(), "0 snapshot 1, 16 range 1, 17 batch 1, 18 snapshot 1, 19 batch 2, 20 batch 2")
	require.Equal(t, "the epochs", fmt.Sprint(all.Epochs), "[{1} {2}]")
	few := report[listing](t, run(s.Cluster, s.Operator, "log", "--limit", "1"))
	require.Equal(t, "the points with a limit", few.String(), "0 snapshot 1, 18 snapshot 1, 20 batch 2")
	require.Equal(t, "points left out", few.Omitted, 3)

	table := strings.Split(s.Operator.RunOK(harness.Command(t), "log", s.URL(db)), "\n")[1:]
	for i, p := range all.Points {
		printed := strings.Fields(table[i])
		for _, flags := range [][]string{{"--txid", printed[0]}, {"--timestamp", printed[1]}} {
			require.Equal(t, fmt.Sprint("a restore with ", flags), report[restored](t, s.tryRestore(s.Operator, flags...)).TXID, p.TXID)
		}
	}
}

func TestVerifyNamesEachKindOfDamage(t *testing.T) {
	t.Parallel()
	s, other := newScenario(t, harness.Directory), newScenario(t, harness.Directory)
	s.writeUpTo(19)
	s.compact()
	s.writeUpTo(21)
	s.leader.Process.Quit()
	other.writeUpTo(5)
	require.Mentions(t, s.Operator.RunOK(harness.Command(t), "verify", "--restore", s.URL(db)),
		"24 objects", fmt.Sprint("TXID ", s.shipped[21].txid), "integrity_check: ok")

	put := func(data []byte) func(string) { return func(key string) { s.Bucket.Put(key, data) } }
	for _, c := range []struct {
		key     string
		corrupt func(string)
		says    string
	}{
		{batchKey(5), s.damage, "damaged"},
		{key(ranges, 1, 16), s.damage, "damaged"},
		{key(snapshots, 0, 19), s.damage, "damaged"},
		{batchKey(5), put(s.Bucket.Get(batchKey(5))[:300]), "damaged"},
		{batchKey(5), put(s.Bucket.Get(batchKey(6))), "other TXIDs than its name"},
		{batchKey(5), put(other.Bucket.Get(batchKey(5))), "another history"},
		{batchKey(18), s.Bucket.Delete, "is missing"},
		{batchKey(18), put(nil), "is missing"},
		{batchKey(20), s.Bucket.Delete, "the newest state cannot be restored"},
	} {
		sound := s.Bucket.Get(c.key)
		c.corrupt(c.key)
		require.Failure(t, run(s.Cluster, s.Operator, "verify"), c.key, c.says)
		s.Bucket.Put(c.key, sound)
	}
	s.requireVerified()
}

func TestOnlyATrialRestoreFindsACorruptDatabaseInASoundLog(t *testing.T) {
	t.Parallel()
	c := harness.NewCluster(t, harness.FakeS3)
	node := c.Node("leader")
	node.PlainSQL(db, "CREATE TABLE t(x, y); CREATE INDEX i ON t(x); INSERT INTO t VALUES(1, 2)")
	node.RunOK("sqlite3", db, ".dbconfig defensive off",
		"PRAGMA writable_schema=ON; UPDATE sqlite_schema SET sql = 'CREATE INDEX i ON t(y)' WHERE name = 'i'")
	node.StartShell().Open(db).Sync()
	c.Operator.RunOK(harness.Command(t), "verify", c.URL(db))
	require.Failure(t, run(c, c.Operator, "verify", "--restore"), "integrity_check", "missing from index i")
}
