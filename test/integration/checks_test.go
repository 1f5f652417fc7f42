package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

// requireReplicated is RequireIdentical for a cluster that has met no fault.
// Nodes repair themselves, so equal pages alone could hide a bad batch.
func requireReplicated(t *testing.T, cluster *harness.Cluster, leader *harness.Conn, followers ...*harness.Conn) {
	t.Helper()
	cluster.RequireIdentical(leader, followers...)
	for _, conn := range append([]*harness.Conn{leader}, followers...) {
		if status := conn.Status(); status.LastError != "" || len(status.Rescued) > 0 {
			t.Fatalf("%v has an error or a rescue: %+v", conn, status)
		}
	}
}

// requireRestored checks what the bucket holds at this moment.
func requireRestored(t *testing.T, cluster *harness.Cluster, db, query, want string) {
	t.Helper()
	if got := cluster.Operator.PlainSQL(cluster.Restore(db), query); got != want {
		t.Fatalf("on a restore of %s, %s gave %q, want %q", db, query, got, want)
	}
}

// checkpoint tries until no lock is in the way. walrust may hold one briefly.
func checkpoint(t *testing.T, conn *harness.Conn, mode string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if result := conn.Query("PRAGMA wal_checkpoint(" + mode + ")"); result[0][0] != "0" {
			return fmt.Errorf("%v: a %s checkpoint is busy: %v", conn, mode, result)
		}
		return nil
	})
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func writeFile(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
}

// fileSize returns 0 for a missing file.
func fileSize(t *testing.T, path string) int64 {
	t.Helper()
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0
	} else if err != nil {
		t.Fatal(err)
	}
	return info.Size()
}
