package hosts

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// TestAdoptingGuide follows docs/adopting.md from top to bottom.
func TestAdoptingGuide(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	installed := fromMakeInstall(t)
	require.OK(t, os.Symlink(harness.Tool(t, "litestream"), filepath.Join(installed.dir, ".local/bin/litestream")))
	first, second, reader := installed.on(cluster, "web-1"), installed.on(cluster, "web-2"), installed.on(cluster, "reader")

	followed := map[string]bool{}
	step := func(heading string) string {
		followed[heading] = true
		return documented(t, "adopting.md", heading)
	}
	// The shell plays the application, and takes its options from the environment.
	application := func(m machine, id, role string) *program {
		return m.with("WALRUST_REPLICA="+cluster.Replica, "WALRUST_NODE="+id, "WALRUST_ROLE="+role, "WALRUST_LEASE_TTL=60s").
			start(`sqlite3 -bail -cmd '.load libwalrust' -cmd '.open file:app.db?vfs=walrust' -cmd '.timeout 5000'`)
	}
	const order = "INSERT INTO orders VALUES ('new'); SELECT count(*) FROM orders;"

	first.run(`sqlite3 app.db "CREATE TABLE orders(item); INSERT INTO orders SELECT 'old' FROM generate_series(1, 1000)"`)
	require.Contains(t, "the checks", first.run(step("Check the store and the file")), "ok    conditions")
	require.Equal(t, "the backup", first.run("sqlite3 before-walrust.db 'SELECT count(*) FROM orders'"), "1000")
	require.Contains(t, "the rehearsal", first.run(step("Rehearse on a copy")), "identical")
	require.Equal(t, "the real prefix after a rehearsal", fmt.Sprint(cluster.Bucket.Keys("app.db/")), "[]")
	require.Contains(t, "the status", first.run(step("Upload the file")), "app.db")

	app := application(first, "web-1", "solo")
	require.Equal(t, "the count", app.ask(order), "1001")
	require.Contains(t, "the drill", first.run(step("1. One node, as a backup")), "identical")

	follow := reader.start(step("2. A follower that never leads"))
	// -readonly keeps the probe from creating the file before the follower does.
	awaitAnswer(t, func() string {
		return reader.run("sqlite3 -readonly app.db 'SELECT count(*) FROM orders' || true")
	}, "", "1001")
	follow.terminate()

	app.finish()
	app = application(first, "web-1", "auto")
	require.Equal(t, "the count", app.ask(order), "1002")
	standby := application(second, "web-2", "auto")
	require.Equal(t, "the second node's role", standby.ask("PRAGMA walrust_role;"), "follower")
	require.Contains(t, "the handover", first.run(step("3. Failover")), "web-2 holds the lease")
	awaitAnswer(t, func() string { return standby.ask("PRAGMA walrust_role;") }, "follower", "leader")
	require.Equal(t, "the count", standby.ask(order), "1003")

	app.finish()
	standby.finish()
	require.Equal(t, "the output on leaving", second.run(step("Keep the file")), "delete\nok")
	require.Equal(t, "what is left", fmt.Sprint(filesUnder(t, second.dir)), "[app.db]")
	require.Equal(t, "the plain file's count", second.run(`sqlite3 app.db "`+order+`"`), "1004")

	// Litestream takes a custom endpoint from the URL, so the test adds its own.
	reader.run(`litestream() { command litestream "${@:1:$#-1}" "${!#}?forcePathStyle=true&region=$AWS_REGION&endpoint=$AWS_ENDPOINT_URL"; }
		` + step("Start from the bucket"))
	require.Equal(t, "the restored count", reader.run("cmp plain.db other.db; sqlite3 plain.db 'SELECT count(*) FROM orders'"), "1003")

	for _, b := range blocks(t, "adopting.md") {
		if !followed[b.heading] {
			t.Errorf("the commands under %q were not run", b.heading)
		}
	}
}
