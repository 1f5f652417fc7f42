package release

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/test/harness"
)

// A fixture is a directory that holds one stopped cluster:
//
//	bucket/         the objects, by key
//	nodes/{node}/   each node's data directory
//	manifest.json   a Manifest
const (
	// HistoryFixture has no peer link. Its leader "a" stopped with batches in its
	// spool, and "behind" followed only until batches that have since been pruned.
	HistoryFixture = "history"
	// QuorumFixture has a leader "a" and a member "b". Both were killed while they
	// alone held acknowledged commits.
	QuorumFixture = "quorum"
)

// DB is the database of every fixture, and Summary is the query whose results are recorded.
const (
	DB      = "app.db"
	Summary = "SELECT count(*), sum(id), sum(length(body)) FROM t"
)

// Manifest is what the release said of a fixture when it wrote it.
type Manifest struct {
	// Points is every restore point in the bucket, oldest first.
	Points []Point `json:"points"`
	// Epochs is the list in `walrust log --json`.
	Epochs []Epoch `json:"epochs"`
	// Bookmark names the last of Points.
	Bookmark string `json:"bookmark"`
	// Unshipped is the Summary after each acknowledged commit that the bucket lacks.
	Unshipped []string `json:"unshipped"`
	// LinkAddresses is where each node listened.
	LinkAddresses map[string]string `json:"link_addresses,omitempty"`
}

// Point is a restore point.
type Point struct {
	Listed
	// Summary is what the writer read after that commit, and SHA256 is the hash of the release's own restore.
	Summary string `json:"summary"`
	SHA256  string `json:"sha256"`
}

// Listed is a restore point in `walrust log --json`.
type Listed struct {
	TXID      uint64 `json:"txid"`
	Timestamp string `json:"timestamp"`
	Epoch     uint64 `json:"epoch"`
	Kind      string `json:"kind"`
}

// Epoch is an epoch in `walrust log --json`.
type Epoch struct {
	Epoch  uint64 `json:"epoch"`
	Node   string `json:"instance_id"`
	Reason string `json:"reason"`
}

// ReadLog runs the build's `walrust log`.
func (b Build) ReadLog(t harness.T, c *harness.Cluster) ([]Listed, []Epoch) {
	t.Helper()
	var report struct {
		Points []Listed
		Epochs []Epoch
	}
	out := c.Operator.RunOK(b.Command(), "log", "--json", "--limit", "0", c.URL(DB))
	check(t, json.Unmarshal([]byte(out), &report), "decode the output of walrust log")
	return report.Points, report.Epochs
}

// RestoreHash runs the build's `walrust restore` with flags, and returns the SHA-256 of the file.
func (b Build) RestoreHash(t harness.T, c *harness.Cluster, flags ...string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "restored.db")
	c.Operator.RunOK(b.Command(), append([]string{"restore", "-o", path, c.URL(DB)}, flags...)...)
	data, err := os.ReadFile(path)
	check(t, err, "read the restored file")
	return fmt.Sprintf("%x", sha256.Sum256(data))
}
