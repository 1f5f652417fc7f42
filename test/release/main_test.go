package release

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// alreadyOld makes a leader treat a fixture the same on any date: the whole fixture is older
// than these limits, and nothing that a test writes gets that old.
const alreadyOld = "retention=10m&batch_retention=10m&snapshot_interval=10m"

// fixture is a private copy of a recorded cluster, with no process running.
type fixture struct {
	*harness.Cluster
	Manifest
	t   *testing.T
	dir string
	// listen gives each node a new link address. The recorded one may be another program's by now.
	listen map[string]string
}

// eachRelease runs a test on every release's fixture of that name.
func eachRelease(t *testing.T, name string, test func(t *testing.T, f *fixture)) {
	t.Parallel()
	for _, r := range Releases {
		t.Run(r.Name, func(t *testing.T) {
			t.Parallel()
			test(t, copyFixture(t, filepath.Join(r.Dir(t), name)))
		})
	}
}

func copyFixture(t *testing.T, dir string) *fixture {
	f := &fixture{Cluster: harness.NewCluster(t, harness.FakeS3, alreadyOld), t: t, dir: dir, listen: map[string]string{}}
	require.OK(t, json.Unmarshal([]byte(f.read("manifest.json")), &f.Manifest))
	var moves []string
	for node, recorded := range f.LinkAddresses {
		f.listen[node] = harness.ReserveAddress(t)
		moves = append(moves, `"`+recorded+`"`, `"`+f.listen[node]+`"`)
	}
	require.OK(t, fs.WalkDir(os.DirFS(filepath.Join(dir, "bucket")), ".", func(key string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data := f.read("bucket", key)
		if strings.HasSuffix(key, ".json") {
			data = strings.NewReplacer(moves...).Replace(data)
		}
		f.Bucket.Put(key, []byte(data))
		return nil
	}))
	return f
}

func (f *fixture) read(elem ...string) string {
	f.t.Helper()
	data, err := os.ReadFile(filepath.Join(f.dir, filepath.Join(elem...)))
	require.OK(f.t, err)
	return string(data)
}

// glob returns the paths of the recorded files that match a pattern.
func (f *fixture) glob(pattern string) []string {
	f.t.Helper()
	paths, err := fs.Glob(os.DirFS(f.dir), pattern)
	require.OK(f.t, err)
	return paths
}

// start opens a recorded node's data directory with today's build.
func (f *fixture) start(name string, options ...string) *harness.Conn {
	f.t.Helper()
	node := f.Node(name, "node="+name, "listen="+f.listen[name])
	require.OK(f.t, os.CopyFS(node.Dir, os.DirFS(filepath.Join(f.dir, "nodes", name))))
	adoptInode(f.t, node.Path(DB))
	return node.StartShell().Open(DB, options...)
}

func (f *fixture) head() Point { return f.Points[len(f.Points)-1] }

// acknowledged is the Summary after the last commit that the release acknowledged.
func (f *fixture) acknowledged() string { return f.Unshipped[len(f.Unshipped)-1] }

func (f *fixture) restoredSummary(flags ...string) string {
	f.t.Helper()
	return f.Operator.PlainSQL(f.Restore(DB, flags...), Summary)
}

// requireIntact commits once more, and requires the nodes to equal a log that verifies. Nodes
// repair themselves, so it also requires that none has rescued a file that it could not read.
func requireIntact(t *testing.T, c *harness.Cluster, leader *harness.Conn, followers ...*harness.Conn) {
	t.Helper()
	leader.Exec("PRAGMA user_version = 1")
	c.RequireConverged(leader, followers...)
	c.Operator.RunOK(harness.Command(t), "verify", "--restore", c.URL(DB))
	for _, conn := range append(followers, leader) {
		status := conn.WaitStatus("no error", func(s harness.Status) bool { return s.LastError == "" })
		if len(status.Rescued) > 0 {
			t.Errorf("%v rescued %q", conn, status.Rescued)
		}
	}
}
