package main

import (
	"encoding/json"
	"fmt"
	"os"

	"github.com/walrust-go/walrust/test/harness"
)

const (
	remoteRows    = 1_000_000 // of 1,000 bytes that do not compress
	remoteBatches = 100
)

// benchRemote counts the bytes that walrust-remote fetches, from the open on.
func benchRemote(t harness.T) {
	cluster := harness.NewCluster(t, harness.Versitygw, "max_unshipped=4GiB")
	node := cluster.Node("writer")
	node.PlainSQL(node.Path("big.db"), fmt.Sprintf(`PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF;
		CREATE TABLE t(id INTEGER PRIMARY KEY, body);
		INSERT INTO t SELECT value, randomblob(1000) FROM generate_series(1, %d)`, remoteRows))
	writer := node.StartShell().Open("big.db")
	writer.Sync()
	for n := range remoteBatches {
		writer.Exec(fmt.Sprintf("UPDATE t SET body = randomblob(1000) WHERE id IN (SELECT value FROM generate_series(%d, %d, 50000))",
			1+n*499, remoteRows))
		writer.Sync()
	}
	size := writer.Int("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
	fmt.Printf("walrust-remote on %d bytes, in a snapshot and %d batches of 20 rows\n", size, remoteBatches)

	point := measureRemote(t, cluster.Node("point"), writer, "SELECT hex(body) FROM t WHERE id = 777777")
	share := 100 * float64(point.received) / float64(size)
	fmt.Printf("  point query: %v\n", point)
	reportTarget(fmt.Sprintf("a point query receives %.3f%% of the database", share), "under 1%", share < 1)
	scan := measureRemote(t, cluster.Node("scan"), writer, "SELECT sum(unicode(hex(body))) FROM t WHERE id BETWEEN 300001 AND 400000")
	fmt.Printf("  scan of a tenth: %v\n", scan)
}

type remoteCost struct {
	Fetched  int64 `json:"fetched_bytes"`
	Requests int64 `json:"requests"`
	received int64
	peakRSS  int64
}

func (c remoteCost) String() string {
	return fmt.Sprintf("%d requests, %d bytes of objects, %d bytes with listings and headers, peak memory %d MB",
		c.Requests, c.Fetched, c.received, c.peakRSS/1e6)
}

// measureRemote runs a query in a new process. It counts only if it agrees with local.
func measureRemote(t harness.T, node *harness.Node, local *harness.Conn, query string) (cost remoteCost) {
	shell := node.StartShell()
	before := bytesRead(t, shell.PID())
	conn := shell.Open(local.DB, "vfs=walrust-remote", "poll_interval=1h")
	conn.Require(query, local.Text(query))
	cost.received, cost.peakRSS = bytesRead(t, shell.PID())-before, shell.PeakRSSBytes()
	must(t, json.Unmarshal([]byte(conn.Text("PRAGMA walrust_status")), &cost))
	if cost.received < cost.Fetched {
		t.Fatalf("the kernel's count misses some bytes: %v", cost)
	}
	return cost
}

// bytesRead is the kernel's count of what a process has read, from sockets too.
func bytesRead(t harness.T, pid int) (n int64) {
	counts, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", pid))
	must(t, err)
	_, err = fmt.Sscanf(string(counts), "rchar: %d", &n)
	must(t, err)
	return n
}
