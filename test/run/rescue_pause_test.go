package run

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

const rescuePaused = "stopped following the log"

// busyWriter commits the rows 1, 2, 3 and so on until there is a file "stop".
const busyWriter = `n=0
while [ ! -e stop ] && kill -0 $$; do
	n=$((n + 1))
	echo "INSERT INTO t VALUES ($n);"
	echo $n >> written
	sleep 0.005
done | sqlite3 -bail -cmd '.timeout 60000' app.db`

// pausedFollower is a sidecar that has stopped following its leader, beside a busyWriter.
type pausedFollower struct {
	machine
	leader               machine
	leading, own, writer *harness.Process
	admin                string
}

func newPausedFollower(t *testing.T) pausedFollower {
	t.Helper()
	cluster := harness.NewCluster(t, harness.FakeS3, "poll_interval=100ms")
	f := pausedFollower{machine: newMachine(t, cluster, "b"), leader: newMachine(t, cluster, "a"), admin: harness.ReserveAddress(t)}
	f.leading = f.leader.run()
	f.leading.WaitStderr(sidecarLeads)
	f.leader.PlainSQL(db, createTable)
	f.leader.insert("one")
	f.own = f.run("--admin", f.admin)
	f.awaitRows("one")
	f.writer = f.Start("sh", "-c", busyWriter)
	awaitProbe(t, f.admin, "/readyz", rescuePaused)
	awaitProbe(t, f.admin, "/status", "Stop that program")
	return f
}

func (f pausedFollower) stopWriter() {
	f.t.Helper()
	require.OK(f.t, os.WriteFile(f.Path("stop"), nil, 0o644))
	requireExit(f.t, f.writer.Wait(), 0)
}

func (f pausedFollower) copies() []string {
	f.t.Helper()
	copies, err := filepath.Glob(f.Path(db + "-walrust/rescued/*.db"))
	require.OK(f.t, err)
	return copies
}

// requireEachWriteOnce checks that each row of the writer is in one rescued copy or in the file,
// and that there are only a few copies.
func (f pausedFollower) requireEachWriteOnce() {
	f.t.Helper()
	copies := f.copies()
	if len(copies) > 5 { // three prompt ones, the last, and one for a pause that a slow machine outlasts
		f.t.Errorf("%d copies were rescued", len(copies))
	}
	var rows []string
	for _, file := range append(copies, db) {
		rows = append(rows, strings.Fields(f.PlainSQL(file, selectRows+" WHERE typeof(x) = 'integer'"))...)
	}
	require.Equal(f.t, "the writer's rows", strings.Join(rows, " "), strings.Join(f.words("written"), " "))
}

func TestAPausedFollowerCatchesUpOnceItsWriterIsQuiet(t *testing.T) {
	t.Parallel()
	f := newPausedFollower(t)
	f.leader.insert("two")
	f.stopWriter()
	f.awaitRows("one two")
	awaitProbe(t, f.admin, "/readyz", "200 OK")
	f.requireEachWriteOnce()
}

func TestAPausedFollowerTakesOverBesideItsWriter(t *testing.T) {
	t.Parallel()
	for name, logRows := range map[string]string{"the log has moved on": "one two", "the log has stood still": "one"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newPausedFollower(t)
			if logRows != "one" {
				f.leader.insert("two")
			}
			f.insert("diverged")
			// The takeover is tried again, and then finds the commits made since its rescue.
			outage := f.Proxy.Add(s3test.Match{Method: "PUT", Key: db + "/0000/"}, s3test.Refuse())
			requireExit(t, f.leading.Terminate(), 0)
			awaitProbe(t, f.admin, "/status", "fence the log")
			rescued := f.copies()
			outage.Remove()
			awaitProbe(t, f.admin, "/readyz?role=leader", "200 OK")
			require.Equal(t, "the number of copies after the second try", len(f.copies()), len(rescued))
			f.stopWriter()
			requireExit(t, f.own.Terminate(), 0)
			require.Equal(t, "the rows that are not the writer's", f.PlainSQL(db, selectRows+" WHERE typeof(x) = 'text'"), logRows)
			requireLog(t, f.cluster, f.rows())
			f.requireEachWriteOnce()
		})
	}
}
