package hosts

import (
	"fmt"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// mainJob writes, follows, fails over and restores, with one of the programs in
// examples/ that save each line of their input. The script runs the program from
// a directory that holds a copy of source.
func mainJob(installed machine, source, script string) {
	t := installed.t
	t.Helper()
	cluster := harness.NewCluster(t, harness.FakeS3)
	start := func(name string) *program {
		node := installed.on(cluster, name)
		node.take(source)
		return node.start(script)
	}

	leader := start("a")
	require.Equal(t, "the first node's answer", leader.ask("first"), "saved, 1 in all")
	follower := start("b")
	require.Equal(t, "the second node's answer", follower.ask("refused"), "not the leader, 1 in all")
	require.Equal(t, "the leader's answer", leader.ask("it's naïve"), "saved, 2 in all")
	awaitAnswer(t, func() string { return follower.ask("refused") }, "not the leader, 1 in all", "not the leader, 2 in all")

	require.Equal(t, "the leader's answer", leader.ask("last words"), "saved, 3 in all")
	leader.kill()
	awaitAnswer(t, func() string { return follower.ask("taken over") }, "not the leader", "saved, 4 in all")
	follower.finish()
	requireReleased(t, cluster)

	require.Equal(t, "the restored database", restored(installed, cluster, "SELECT body FROM notes"),
		"first\nit's naïve\nlast words\ntaken over")
}

// awaitAnswer asks until the answer is want. Until then it must start with the prefix meanwhile.
func awaitAnswer(t *testing.T, ask func() string, meanwhile, want string) {
	t.Helper()
	harness.Eventually(t, func() error {
		got := ask()
		if got == want {
			return nil
		}
		if !strings.HasPrefix(got, meanwhile) {
			t.Fatalf("the answer is %q, want %q and then %q", got, meanwhile, want)
		}
		return fmt.Errorf("the answer is %q, want %q", got, want)
	})
}

func requireReleased(t *testing.T, cluster *harness.Cluster) {
	t.Helper()
	if !cluster.Bucket.LeaseReleased() {
		t.Errorf("a clean exit left the lease held: %s", cluster.Bucket.Get("leader.json"))
	}
}

// restored queries a copy of app.db that the installed command has restored.
func restored(installed machine, cluster *harness.Cluster, query string) string {
	t := installed.t
	t.Helper()
	operator := installed.on(cluster, "restorer").with("QUERY=" + query)
	operator.run(`walrust restore -o copy.db "$REPLICA/app.db"`)
	require.Equal(t, "the integrity check", operator.run("sqlite3 copy.db 'PRAGMA integrity_check'"), "ok")
	return operator.run(`sqlite3 copy.db "$QUERY"`)
}
