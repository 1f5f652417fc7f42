package run

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestTheCommandGetsItsStreamsAndGivesItsStatus(t *testing.T) {
	t.Parallel()
	a := alone(t)
	a.Env = []string{"WALRUST_SYNC_INTERVAL=1h"}
	result := a.Run("sh", "-c", `echo "$1" | "$0" run --replica "$2" app.db -- sh -c 'sqlite3 app.db; echo "$0 $WALRUST_SYNC_INTERVAL"; ls -l /proc/$$/fd >&2; exit 7' "$3"`,
		harness.Command(t), createTable+"; INSERT INTO t VALUES ('one');", a.cluster.Replica, "caf\xe9")
	requireExit(t, result.Exit, 7)
	require.Equal(t, "the output", result.Stdout, "wal\ncaf\xe9 1h\n")
	require.Equal(t, "that the command has a file of walrust's open", strings.Contains(result.Stderr, "-walrust/"), false)
	requireLog(t, a.cluster, "one")
	require.Equal(t, "that the lease is released", a.cluster.Bucket.LeaseReleased(), true)

	requireExit(t, a.supervise("kill -USR1 $$").Wait(), 128+int(syscall.SIGUSR1))
}

func TestSignalsReachTheCommand(t *testing.T) {
	t.Parallel()
	a := alone(t)
	process := a.supervise(`for n in 1 2 3 10 12 14 15 28; do trap "echo $n >> got" $n; done
		echo $$ >> starts; until [ -e done ]; do sleep 0.02; done; exit 3`)
	a.awaitStarts(1)
	for i, sig := range []syscall.Signal{syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM,
		syscall.SIGWINCH, syscall.SIGINT, syscall.SIGTERM} {
		process.Signal(sig)
		require.Equal(t, "the signal that arrived", a.awaitPIDs("got", i+1)[i], int(sig))
	}
	require.OK(t, os.WriteFile(a.Path("done"), nil, 0o644))
	requireExit(t, process.Wait(), 3)
}

func TestACommandThatIgnoresSIGTERMIsKilled(t *testing.T) {
	t.Parallel()
	a := alone(t, flushOnly)
	a.linger()
	process := a.lead("--stop-timeout=200ms")
	a.insert("one")
	requireExit(t, process.Terminate(), 128+int(syscall.SIGKILL))
	require.Mentions(t, process.Stderr(), "--stop-timeout")
	requireLog(t, a.cluster, "one")
}

func TestAProgramBehindAShellGetsSIGTERM(t *testing.T) {
	t.Parallel()
	a := alone(t, flushOnly)
	require.OK(t, os.WriteFile(a.Path("app.sh"), []byte(application), 0o644))
	process := a.supervise("sh app.sh; exit 1")
	a.awaitStarts(1)
	requireExit(t, process.Terminate(), 128+int(syscall.SIGTERM))
	requireLog(t, a.cluster, "bye")
}

func TestAProgramBehindAShellGetsSIGINT(t *testing.T) {
	t.Parallel()
	a := alone(t, flushOnly)
	require.OK(t, os.WriteFile(a.Path("app.sh"), []byte(strings.Replace(application, "trap stop TERM", "trap stop INT", 1)), 0o644))
	process := a.supervise("sh app.sh; exit 1")
	a.awaitStarts(1)
	process.Signal(syscall.SIGINT)
	process.Wait() // shells differ in their status
	requireLog(t, a.cluster, "bye")
}

func TestTheCommandsDirectoryIsCreated(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	for _, name := range []string{"a", "b"} {
		const path = "new/data/" + db
		result := newMachine(t, cluster, name).Walrust("run", "--replica", cluster.Replica, path, "--",
			"sqlite3", path, createTable+"; INSERT INTO t VALUES ('"+name+"')")
		requireExit(t, result.Exit, 0)
	}
	requireLog(t, cluster, "a b")
}

// tree starts treeSize processes that ignore SIGTERM: itself, a child, a grandchild, an orphan, and
// an orphan in a session of its own. Each adds its id to the file "tree".
const (
	tree = `trap '' TERM; stay='echo $$ >> tree; exec sleep 600'
		echo $PPID > monitor
		sh -c "$stay" &
		(sh -c "$stay"; :) &
		(sh -c "$stay" &)
		(setsid sh -c "$stay" &)
		echo $$ >> tree; wait`
	treeSize = 5
)

func TestTheWholeTreeEndsWithRun(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*testing.T, machine, *harness.Process){
		"SIGTERM": func(t *testing.T, _ machine, p *harness.Process) { requireExit(t, p.Terminate(), 137) },
		"SIGKILL": func(_ *testing.T, _ machine, p *harness.Process) { p.Kill() },
		"SIGKILL to the process group": func(t *testing.T, _ machine, p *harness.Process) {
			require.OK(t, syscall.Kill(-p.PID(), syscall.SIGKILL))
			p.Wait()
		},
		"SIGKILL to the monitor": func(t *testing.T, m machine, p *harness.Process) {
			require.OK(t, syscall.Kill(m.pids("monitor")[0], syscall.SIGKILL))
			requireExit(t, p.Wait(), 137)
		},
		"SIGKILL to the command": func(t *testing.T, m machine, p *harness.Process) {
			require.OK(t, syscall.Kill(m.pids("starts")[0], syscall.SIGKILL))
			requireExit(t, p.Wait(), 137)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := alone(t)
			process := a.Start("setsid", harness.Command(t), "run", "--replica", a.cluster.Replica, "--stop-timeout=100ms", db,
				"--", "sh", "-c", "echo $$ >> starts; "+tree)
			pids := append(a.awaitPIDs("tree", treeSize), a.pids("monitor")...)
			end(t, a, process)
			require.Eventually(t, fmt.Sprint("the end of ", pids), func() bool { return !slices.ContainsFunc(pids, alive) })
		})
	}
}

func TestAsProcessOne(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"own /proc": {"--mount-proc"}, "the host's /proc": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := alone(t)
			unshare := append([]string{"--user", "--map-root-user", "--pid", "--kill-child"}, flags...)
			if result := a.Run("unshare", append(unshare, "true")...); result.Code != 0 {
				t.Skipf("NOT TESTED: this machine allows no PID namespace: %v", result)
			}
			require.OK(t, os.WriteFile(a.Path("app.sh"), []byte(application), 0o644))
			// The entry point leaves walrust a child that it did not start.
			entryPoint := `(until [ -e starts ]; do sleep 0.02; done) & echo $! > orphan; exec "$@"`
			command := `sh app.sh & while kill -0 "$(cat orphan)" 2> /dev/null; do sleep 0.02; done; kill -TERM 1; wait`
			result := a.Run("unshare", append(unshare, "sh", "-c", entryPoint, "sh",
				harness.Command(t), "run", "--replica", a.cluster.Replica, "--stop-timeout=80s", db, "--", "sh", "-c", command)...)
			requireExit(t, result.Exit, 128+int(syscall.SIGTERM))
			requireLog(t, a.cluster, "bye")
		})
	}
}

func TestMistakesAreRefusedBeforeAnythingIsTouched(t *testing.T) {
	t.Parallel()
	a := alone(t)
	require.OK(t, os.WriteFile(a.Path("plain.txt"), nil, 0o644))
	require.OK(t, os.Mkdir(a.Path("sub"), 0o755))
	for _, c := range []struct {
		args, variable string
		status         int
		says           string
	}{
		{"app.db -- no-such-program", "", 127, "no-such-program"},
		{"app.db -- ./no-such-program", "", 127, "no-such-program"},
		{"app.db -- ./plain.txt", "", 126, "permission denied"},
		{"app.db --", "", 1, "no COMMAND follows"},
		{"-- true", "", 1, "at least one FILE"},
		{"app.db server --port 80", "", 1, "go after --"},
		{"--durability bucket app.db", "", 1, "cannot make a commit wait"},
		{"app.db -- true", "WALRUST_DURABILITY=fsync", 1, "cannot make a commit wait"},
		{"--reads durable app.db", "", 1, "cannot make a read wait"},
		{"--role follower app.db -- true", "", 1, "would never start"},
		{"--stop-timeout 0s app.db -- true", "", 1, "above zero"},
		{"app.db sub/other.db -- true", "", 1, "add --node"},
	} {
		a.Env = strings.Fields(c.variable)
		result := a.Walrust(append([]string{"run", "--replica", a.cluster.Replica}, strings.Fields(c.args)...)...)
		if result.Code != c.status || !strings.Contains(result.Stderr, c.says) {
			t.Errorf("%s %s: want status %d and %q, got %v", c.variable, c.args, c.status, c.says, result)
		}
	}
	require.Equal(t, "the requests to the bucket", a.Proxy.Count("", ""), 0)
	entries, err := os.ReadDir(a.Dir)
	require.OK(t, err)
	require.Equal(t, "the entries of the directory", len(entries), 2)
}
