package remote

import (
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestFailuresNameTheirCause(t *testing.T) {
	inBothHosts(t, func(t *testing.T, cluster *harness.Cluster, node *harness.Node, p process) {
		writer := startWriter(cluster, 300)
		for option, cause := range map[string]string{"name=missing.db": "no such database", "txid=soon": `txid="soon" is not valid`} {
			if _, err := p.TryOpen("app.db", option); err == nil {
				t.Fatalf("opened with %s", option)
			}
			requireReported(t, p, cause)
		}

		reader := p.Open("app.db", "poll_interval=1h")
		cut := node.Proxy.Add(s3test.Match{Method: "GET", Key: ".ltx", Times: 2}, s3test.CutBody(500))
		const firstRows = "SELECT sum(unicode(hex(body))) FROM t WHERE id < 50"
		reader.Require(firstRows, writer.Text(firstRows))
		if cut.Hits() != 2 {
			t.Errorf("%d downloads were cut", cut.Hits())
		}

		key := cluster.Bucket.Batches("app.db")[0]
		sound := cluster.Bucket.Get(key)
		cluster.Bucket.Delete(key)
		reader.RequireCode(digest, harness.IOErr)
		requireReported(t, p, "no longer holds the state at TXID 1048576")

		corrupt := []byte(string(sound))
		corrupt[len(corrupt)-24] = 0x7f // the top byte of the index's length
		cluster.Bucket.Put(key, corrupt)
		reader.RequireCode(digest, harness.IOErr)
		requireReported(t, p, key+": damaged LTX file: its page index claims")
		if s := statusOf(t, reader); !strings.Contains(s.LastError, key) {
			t.Errorf("the status is %+v", s)
		}

		cluster.Bucket.Put(key, sound)
		reader.Require(digest, writer.Text(digest))
	})
}

const forkScript = `
import os, sqlite3, sys
loader = sqlite3.connect(":memory:")
loader.enable_load_extension(True)
loader.load_extension(sys.argv[1])
count = lambda conn: conn.execute("SELECT count(*) FROM t").fetchone()[0]
inherited = sqlite3.connect(sys.argv[2], uri=True)
print("parent", count(inherited), flush=True)
if os.fork() == 0:
    try:
        count(inherited)
    except sqlite3.Error as e:
        print("inherited:", e)
    inherited.close()
    print("child", count(sqlite3.connect(sys.argv[2], uri=True)), flush=True)
    os._exit(0)
print("exit", os.wait()[1], "parent", count(inherited))
`

func TestAForkedChild(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	startWriter(cluster, 5)
	node := cluster.Node("reader", remote)
	result := node.Run("/usr/bin/python3", "-I", "-S", "-c", forkScript, harness.Library(t), node.URI("app.db"))
	const want = "parent 5\ninherited: unable to open database file\nchild 5\nexit 0 parent 5\n"
	if result.Stdout != want || !strings.Contains(result.Stderr, "opened before a fork") {
		t.Fatal(result)
	}
}
