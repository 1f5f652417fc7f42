// Package run tests `walrust run` with real processes. The applications are shell scripts around
// the stock sqlite3, which loads nothing.
package run

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	db = "app.db"
	// flushOnly leaves a commit unshipped until something flushes it.
	flushOnly = "sync_interval=1h"

	createTable = "PRAGMA journal_mode=WAL; CREATE TABLE IF NOT EXISTS t(x)"
	selectRows  = "SELECT group_concat(x, ' ') FROM t"
)

// application makes the table, adds its process id to the file "starts", and waits. On SIGTERM it
// makes the file "stopping", waits while there is a file "linger", and tries to commit the row
// "bye". It ignores a second SIGTERM.
const application = `
stop() {
	trap '' TERM
	: > stopping
	while [ -e linger ]; do sleep 0.02; done
	sqlite3 -cmd ".timeout ${BYE_TIMEOUT:-60000}" app.db "INSERT INTO t VALUES ('bye')"
	exit 0
}
trap stop TERM
sqlite3 -cmd '.timeout 60000' app.db '` + createTable + `' > /dev/null || exit 99
sleep 600 &
echo $$ >> starts
wait
`

// machine is a node on which `walrust run` runs.
type machine struct {
	*harness.Node
	t       *testing.T
	cluster *harness.Cluster
}

func newMachine(t *testing.T, cluster *harness.Cluster, name string, options ...string) machine {
	t.Helper()
	return machine{cluster.Node(name, append([]string{"node=" + name}, options...)...), t, cluster}
}

// alone returns the only machine of a new cluster.
func alone(t *testing.T, options ...string) machine {
	t.Helper()
	return newMachine(t, harness.NewCluster(t, harness.FakeS3), "a", options...)
}

// run starts `walrust run` on the database. args are flags, other files, and -- with a command.
func (m machine) run(args ...string) *harness.Process {
	m.t.Helper()
	return m.StartWalrust(append([]string{"run", "--replica", m.cluster.Replica, db}, args...)...)
}

// supervise runs a script as the command. Its time to stop is long, unless flags say otherwise.
func (m machine) supervise(script string, flags ...string) *harness.Process {
	m.t.Helper()
	return m.run(append(append([]string{"--stop-timeout=80s"}, flags...), "--", "sh", "-c", script)...)
}

// lead runs the application, and waits for it to start.
func (m machine) lead(flags ...string) *harness.Process {
	m.t.Helper()
	before := len(m.pids("starts"))
	process := m.supervise(application, flags...)
	m.awaitStarts(before + 1)
	return process
}

// standBy runs the application, and waits until the node has found that another leads.
func (m machine) standBy(flags ...string) *harness.Process {
	m.t.Helper()
	process := m.supervise(application, flags...)
	process.WaitStderr("standing by")
	return process
}

func (m machine) words(name string) []string {
	text, _ := os.ReadFile(m.Path(name)) // a script has yet to make it
	return strings.Fields(string(text))
}

func (m machine) pids(name string) (pids []int) {
	m.t.Helper()
	for _, word := range m.words(name) {
		pid, err := strconv.Atoi(word)
		require.OK(m.t, err)
		pids = append(pids, pid)
	}
	return pids
}

func (m machine) awaitPIDs(name string, count int) []int {
	m.t.Helper()
	require.Eventually(m.t, fmt.Sprintf("%d ids in the file %s of %s", count, name, m.Name), func() bool { return len(m.pids(name)) >= count })
	return m.pids(name)
}

// awaitStarts returns the process id of the application's start with that number.
func (m machine) awaitStarts(count int) int {
	m.t.Helper()
	return m.awaitPIDs("starts", count)[count-1]
}

func (m machine) requireStarts(count int) {
	m.t.Helper()
	require.Equal(m.t, "the number of starts on "+m.Name, len(m.pids("starts")), count)
}

func (m machine) awaitFile(name string) {
	m.t.Helper()
	harness.Eventually(m.t, func() error { _, err := os.Stat(m.Path(name)); return err })
}

// linger keeps the application from ending after SIGTERM, until the result is called.
func (m machine) linger() (release func()) {
	m.t.Helper()
	require.OK(m.t, os.WriteFile(m.Path("linger"), nil, 0o644))
	return func() { require.OK(m.t, os.Remove(m.Path("linger"))) }
}

// expectLockout keeps the application from waiting long for a last commit that is to be refused.
func (m machine) expectLockout() { m.Env = append(m.Env, "BYE_TIMEOUT=300") }

func (m machine) insert(value string) {
	m.t.Helper()
	m.PlainSQL(db, "INSERT INTO t VALUES ('"+value+"')")
}

func (m machine) rows() string {
	m.t.Helper()
	return m.PlainSQL(db, selectRows)
}

func (m machine) awaitRows(want string) {
	m.t.Helper()
	harness.Eventually(m.t, func() error {
		if got := m.Run("sqlite3", "-readonly", db, selectRows); strings.TrimSpace(got.Stdout) != want || got.Code != 0 {
			return fmt.Errorf("the rows on %s are not %q: %v", m.Name, want, got)
		}
		return nil
	})
}

// locked reports whether something has had a file's write lock for a while.
func (m machine) locked(file string) bool {
	return strings.Contains(m.Run("sqlite3", "-cmd", ".timeout 300", file, "BEGIN IMMEDIATE").Stderr, "locked")
}

func (m machine) awaitLocked(file string, want bool) {
	m.t.Helper()
	require.Eventually(m.t, fmt.Sprintf("the lock on %s being held to be %v", file, want), func() bool { return m.locked(file) == want })
}

// rescuedRows returns the rows of the one copy that the machine has rescued.
func (m machine) rescuedRows() string {
	m.t.Helper()
	copies, err := filepath.Glob(m.Path(db + "-walrust/rescued/*.db"))
	require.OK(m.t, err)
	require.Equal(m.t, "the number of rescued copies", len(copies), 1)
	return m.PlainSQL(copies[0], selectRows)
}

// requireLog checks the rows of a restore.
func requireLog(t *testing.T, cluster *harness.Cluster, want string) {
	t.Helper()
	require.Equal(t, "the log's rows", cluster.Operator.PlainSQL(cluster.Restore(db), selectRows), want)
}

func requireExit(t *testing.T, got harness.Exit, code int) {
	t.Helper()
	require.Equal(t, "the end of walrust run", got, harness.Exit{Code: code})
}

// alive reports whether a process exists, and is no zombie.
func alive(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err == nil && !strings.Contains(string(status), "State:\tZ")
}

// awaitProbe waits until a route of the admin address has text in its status line or body.
func awaitProbe(t *testing.T, address, route, text string) {
	t.Helper()
	harness.Eventually(t, func() error {
		response, err := http.Get("http://" + address + route)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		if answer := response.Status + " " + string(body); !strings.Contains(answer, text) {
			return fmt.Errorf("%s answers %s, without %q", route, answer, text)
		}
		return err
	})
}
