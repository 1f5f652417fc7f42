// Package outside tests capture beside writers that do not load the shim: the stock sqlite3
// under `walrust run`, or next to an application that does load it. Run `make` first.
package outside

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const (
	file = "app.db"
	// paddingBytes is the size of a table that no test changes. Only a seal that compares
	// every page reads it.
	paddingBytes = 16 << 20
	// rewrite is a commit of about ten pages, which are the same each time.
	rewrite = "UPDATE hot SET n = n + 1, body = printf('%.*c', 36000, char(97 + n % 26));"
)

var paddedSchema = fmt.Sprintf("PRAGMA synchronous=OFF; PRAGMA journal_mode=WAL; CREATE TABLE padding AS SELECT zeroblob(%d); "+
	"CREATE TABLE hot(n, body); INSERT INTO hot VALUES (0, '');", paddingBytes)

// site is one machine, on which walrust runs beside an application.
type site struct {
	*harness.Node
	t       *testing.T
	cluster *harness.Cluster
	walrust *harness.Process
}

func newSite(t *testing.T, options ...string) *site {
	cluster := harness.NewCluster(t, harness.FakeS3, options...)
	return &site{Node: cluster.Node("a"), t: t, cluster: cluster}
}

// newPaddedSite starts walrust on a file with paddedSchema.
func newPaddedSite(t *testing.T, options ...string) *site {
	s := newSite(t, append([]string{"sync_interval=250ms"}, options...)...)
	s.sql(paddedSchema)
	s.start()
	return s
}

// start returns once the node leads.
func (s *site) start() {
	s.t.Helper()
	s.launch()
	s.walrust.WaitStderr("this node leads")
}

func (s *site) launch() {
	s.walrust = s.StartWalrust("run", "--replica", s.cluster.Replica, s.Path(file))
}

// sql runs a script in a program of its own, which then closes the database.
func (s *site) sql(script string) string {
	s.t.Helper()
	return s.PlainSQL(s.Path(file), script)
}

// connect opens the database in a program that stays.
func (s *site) connect() *harness.Conn {
	s.t.Helper()
	conn, err := s.StartPlainShell().TryOpenURI(file, s.Path(file))
	require.OK(s.t, err)
	conn.Exec("PRAGMA synchronous=OFF")
	return conn
}

// startWriter runs setup, and then a statement so many times, as fast as it can. It stops at the first
// error. Its priority is low, so that a loaded machine does not starve walrust alone.
func (s *site) startWriter(setup, statement string, times int) *harness.Process {
	script := filepath.Join(s.t.TempDir(), "writer.sql")
	text := "PRAGMA synchronous=OFF;\n" + setup + "\n" + strings.Repeat(statement+"\n", times)
	require.OK(s.t, os.WriteFile(script, []byte(text), 0o600))
	return s.Start("nice", "sqlite3", "-batch", "-bail", "-init", os.DevNull, s.Path(file), ".read "+script)
}

func (s *site) awaitWriters(writers ...*harness.Process) {
	s.t.Helper()
	for _, writer := range writers {
		if exit := writer.Wait(); exit.Code != 0 {
			s.t.Fatalf("the application failed: %v: %s", exit, writer.Stderr())
		}
	}
}

// awaitShipped waits until a restore equals the file, page for page. Nobody may write meanwhile.
func (s *site) awaitShipped() {
	s.t.Helper()
	restored := filepath.Join(s.t.TempDir(), "restored.db")
	harness.Eventually(s.t, func() error {
		defer os.Remove(restored)
		if result := s.cluster.Operator.Walrust("restore", "-o", restored, s.cluster.URL(file)); result.Code != 0 {
			return fmt.Errorf("restore: %v", result)
		}
		image := s.Image(file) // walrust may yet switch the file to WAL mode
		defer os.Remove(image)
		return harness.ComparePages(image, restored)
	})
	if rescued, _ := filepath.Glob(s.Path(file + "-walrust/rescued/*")); len(rescued) > 0 {
		s.t.Fatalf("commits were undone, and saved in %v", rescued)
	}
}

func (s *site) walBytes() int64 {
	info, err := os.Stat(s.Path(file + "-wal"))
	require.OK(s.t, err)
	return info.Size()
}

// bytesRead counts all that a process has read, from files and sockets.
func bytesRead(t *testing.T, process *harness.Process) (bytes int64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", process.PID()))
	require.OK(t, err)
	_, err = fmt.Sscanf(string(text), "rchar: %d", &bytes)
	require.OK(t, err)
	return bytes
}

// requireNoScan runs work on a padded file, and requires it to ship without a read of the whole file.
func (s *site) requireNoScan(work func()) {
	s.t.Helper()
	before := bytesRead(s.t, s.walrust)
	work()
	s.awaitShipped()
	if read := bytesRead(s.t, s.walrust) - before; read >= paddingBytes {
		s.t.Errorf("walrust read %d bytes, which is the whole database", read)
	}
}
