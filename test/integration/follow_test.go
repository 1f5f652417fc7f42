package integration

import (
	"errors"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestFollowCommandKeepsAFileCurrentForPlainReaders(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3, "renew_interval=100ms")
	leader := cluster.Node("a").StartShell().Open("app.db")
	leader.Exec("CREATE TABLE t(x); INSERT INTO t VALUES(1)")
	leader.Sync()

	node := cluster.Node("b")
	follow := node.StartWalrust("follow", "--replica", cluster.Replica, "app.db")
	harness.Eventually(t, func() error {
		if fileSize(t, node.Path("app.db")) == 0 {
			return errors.New("the command has not restored the file")
		}
		return nil
	})
	reader, err := node.StartPlainShell().TryOpenURI("app.db", node.Path("app.db"))
	if err != nil {
		t.Fatal(err)
	}
	reader.WaitFor("SELECT x FROM t", "1")
	leader.Exec("ALTER TABLE t ADD COLUMN y DEFAULT 'new'; INSERT INTO t(x) VALUES(2)")
	reader.WaitFor("SELECT * FROM t", "1|new\n2|new")
	// The last reader to leave must not delete the WAL that the command is using.
	reader.Close()

	leader.Process.Quit()
	waitHits(t, node.Proxy.Add(s3test.Match{Method: "GET", Key: "leader.json"}, s3test.Delay(0)), 3)
	if node.Proxy.Count("PUT", "leader.json") > 0 {
		t.Fatal("the command stood for election")
	}

	successor := cluster.Node("c").StartHost().Open("app.db")
	successor.Exec("INSERT INTO t(x) VALUES(3)")
	successor.Sync()
	harness.Eventually(t, func() error {
		if node.PlainSQL("app.db", "SELECT count(*) FROM t") != "3" {
			return errors.New("the command has not followed the new leader")
		}
		return nil
	})
	if exit := follow.Terminate(); exit.Code != 0 {
		t.Errorf("SIGTERM ended the command with %v", exit)
	}
	node.RequireImage("app.db", cluster.Restore("app.db"))
}

func TestFollowCommandFailsOnAMissingBucket(t *testing.T) {
	t.Parallel()
	node := harness.NewCluster(t, harness.FakeS3).Node("a")
	requireFailure(t, node.Walrust("follow", "--replica", "s3://absent/prefix", "app.db"), "absent")
	if size := fileSize(t, node.Path("app.db")); size > 0 {
		t.Errorf("the command left a file of %d bytes", size)
	}
}
