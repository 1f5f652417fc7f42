package release

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/test/harness"
)

const remote = "vfs=walrust-remote"

// startLeader returns a shell, and in it the first leader of a cluster, with its database in the bucket.
func (b Build) startLeader(t harness.T, cluster *harness.Cluster) (*harness.Shell, *harness.Conn) {
	t.Helper()
	shell := b.StartShell(t, cluster.Node("leader"))
	leader := shell.Open(DB)
	leader.Exec("CREATE TABLE t(x); PRAGMA walrust_sync")
	return shell, leader
}

// options tries each name with an empty value, which stands for the default, or as name=value.
func (b Build) options(t harness.T, candidates []string) []string {
	t.Helper()
	cluster := harness.NewCluster(t, harness.Directory)
	node := cluster.Node("checker")
	node.Env = []string{"WALRUST_REPLICA=" + cluster.Replica, "WALRUST_LISTEN=127.0.0.1:0"} // as durability=quorum needs
	checker := b.StartShell(t, node)
	files := 0
	// walrust_register checks its options, and opens nothing.
	register := func(option string) bool {
		if !strings.Contains(option, "=") {
			option += "="
		}
		files++
		_, err := checker.TryInput(fmt.Sprintf("SELECT walrust_register('%d.db', '%s');", files, option))
		return err == nil
	}

	shell, leader := b.startLeader(t, cluster)
	return slices.Concat(
		accepted(t, candidates, "option", "absent", register),
		accepted(t, candidates, "store-parameter", "absent", func(name string) bool { return register("replica=s3://bucket/prefix?" + name + "=") }),
		accepted(t, candidates, "remote-option", "absent", func(name string) bool {
			conn, err := shell.TryOpenURI(DB, leader.Node.URI(DB, remote)+"&"+name+"=")
			if err == nil {
				conn.Close()
			}
			return err == nil
		}))
}

// pragmas requires each pragma to return a row, because SQLite ignores a pragma that nobody knows.
func (b Build) pragmas(t harness.T, candidates []string) []string {
	t.Helper()
	answers := func(conn *harness.Conn, pragma string) bool {
		rows, err := conn.TryQuery("PRAGMA " + pragma)
		return err == nil && len(rows) > 0
	}
	shell, leader := b.startLeader(t, harness.NewCluster(t, harness.Directory))
	reader := shell.Open(DB, remote)
	return slices.Concat(
		accepted(t, candidates, "remote-pragma", "walrust_absent", func(name string) bool { return answers(reader, name) }),
		accepted(t, candidates, "pragma", "walrust_absent", func(name string) bool {
			if leader.Role() != harness.Leader { // it has abdicated
				_, leader = b.startLeader(t, harness.NewCluster(t, harness.Directory))
			}
			if name == "walrust_wait" {
				name += "='" + leader.Text("PRAGMA walrust_bookmark") + "'"
			}
			return answers(leader, name)
		}))
}

// functionsAndStatus lists the SQL functions with their counts of arguments, and the fields of walrust_status.
func (b Build) functionsAndStatus(t harness.T) (lines []string) {
	t.Helper()
	shell, leader := b.startLeader(t, harness.NewCluster(t, harness.Directory))
	// This one field is left out until the leader has looked at its history.
	harness.Eventually(t, func() error {
		if status := leader.Text("PRAGMA walrust_status"); !strings.Contains(status, `"snapshot_at"`) {
			return fmt.Errorf("the status has no snapshot_at: %s", status)
		}
		return nil
	})

	for _, row := range leader.Query("SELECT name, narg FROM pragma_function_list WHERE name GLOB 'walrust*'") {
		lines = append(lines, "function "+strings.Join(row, "/"))
	}
	for conn, kind := range map[*harness.Conn]string{leader: "status", shell.Open(DB, remote): "remote-status"} {
		var status map[string]any
		check(t, json.Unmarshal([]byte(conn.Text("PRAGMA walrust_status")), &status), "decode walrust_status")
		for field := range status {
			lines = append(lines, kind+" "+field)
		}
	}
	return lines
}
