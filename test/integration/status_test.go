package integration

import (
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
)

func TestStatusCommandAgreesWithTheLeader(t *testing.T) {
	t.Parallel()
	for _, backend := range []harness.Backend{harness.Versitygw, harness.Directory} {
		t.Run(string(backend), func(t *testing.T) {
			t.Parallel()
			cluster := harness.NewCluster(t, backend)
			shell := cluster.Node("a", "node=primary-1", "address=http://127.0.0.1:1/app").StartShell()
			var want []harness.DatabaseReport
			var status harness.Status
			for i, name := range []string{"app.db", "jobs.db"} {
				conn := shell.Open(name)
				conn.Exec("CREATE TABLE t(x)")
				for range i + 1 {
					conn.Exec("INSERT INTO t VALUES(1)")
					conn.Sync()
				}
				status = conn.Status()
				want = append(want, harness.DatabaseReport{Name: name, TXID: status.TXID, Epoch: status.Epoch})
			}

			report := cluster.Report()
			if !slices.Equal(report.Databases, want) {
				t.Errorf("the databases are %+v, want %+v", report.Databases, want)
			}
			wantLease := harness.Lease{
				InstanceID: "primary-1", Address: "http://127.0.0.1:1/app",
				SessionID: status.SessionID, Epoch: status.Epoch, TTLSeconds: 60,
			}
			if stored := cluster.Bucket.Lease(); report.Lease != wantLease || stored != wantLease {
				t.Errorf("the lease is reported as %+v and stored as %+v, want %+v", report.Lease, stored, wantLease)
			}

			text := cluster.Operator.RunOK(harness.Command(t), "status", cluster.Replica)
			for _, fact := range []string{"primary-1", "app.db", "jobs.db"} {
				if !strings.Contains(text, fact) {
					t.Errorf("the report does not mention %s:\n%s", fact, text)
				}
			}
		})
	}
}

func TestStatusCommandSaysWhyItHasNothingToReport(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Versitygw)
	node := cluster.Node("a")
	requireFailure(t, node.Walrust("status", cluster.Replica), "no walrust node has used")
	if keys := cluster.Bucket.Keys(""); len(keys) > 0 {
		t.Errorf("the report wrote %q", keys)
	}

	requireFailure(t, node.Walrust("status", "s3://absent/prefix"), "absent")
	requireFailure(t, node.Walrust("status", "ftp://127.0.0.1/prefix"), "ftp")
	node.Env = []string{wrongSecret}
	requireFailure(t, node.Walrust("status", cluster.Replica), "SignatureDoesNotMatch")
}
