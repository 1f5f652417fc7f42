package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
	"github.com/walrust-go/walrust/vfs"
)

const (
	// sizesVariable lists the databases' sizes in MB. $TMPDIR needs room for four times the largest.
	sizesVariable = "BENCH_MB"
	defaultSizes  = "1000,10000"

	rowBytes = 4000 // one row to a page
	// rangeBatches batches fill two ranges. Each batch changes one row in every rangeShare.
	rangeBatches, rangeShare = 32, 320
)

func benchMemory(t harness.T) {
	for text := range strings.SplitSeq(cmp.Or(os.Getenv(sizesVariable), defaultSizes), ",") {
		megabytes, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil || megabytes < 2 {
			t.Fatalf("%s holds %q: give sizes of at least 2 MB, such as %s", sizesVariable, text, defaultSizes)
		}
		fmt.Printf("Peak resident memory, for a database of %d MB that does not compress\n", megabytes)
		// A run of its own frees the disk before the next size.
		must(t, harness.Run(io.Discard, func(t harness.T) { measureMemory(t, megabytes) }))
	}
}

func measureMemory(t harness.T, megabytes int) {
	m := machine{t: t, dir: t.TempDir()}
	server, err := s3test.StartVersity(harness.VersitygwPath, filepath.Join(m.dir, "versitygw"))
	must(t, err)
	t.Cleanup(server.Close)
	m.env = append(os.Environ(), server.Env()...)
	replica := s3test.Replica("memory")
	url := replica + "/app.db"

	m.shell(fmt.Sprintf("PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; CREATE TABLE t(id INTEGER PRIMARY KEY, body);"+
		"INSERT INTO t SELECT value, randomblob(%d) FROM generate_series(1, %d)", rowBytes, megabytes*1e6/4096))
	// The leader must seal batches only when asked, and leave the merging to the command.
	lead := []string{".load '" + harness.Library(t) + "'",
		".open 'file:" + m.path("app.db") + "?vfs=walrust&role=solo&commit_timeout=2h&sync_interval=2h&replica=" + replica + "'", ".timeout 7200000"}
	m.shell(append(lead, "PRAGMA walrust_sync")...).reportMemory("a leader's first snapshot")
	for i := range rangeBatches {
		lead = append(lead, fmt.Sprintf("UPDATE t SET body = randomblob(%d) WHERE id IN (SELECT value FROM "+
			"generate_series(%d, (SELECT max(id) FROM t), %d)); PRAGMA walrust_sync", rowBytes, i+1, rangeShare))
	}
	m.shell(lead...)
	// On a large database the leader has had time to merge some ranges anyway.
	must(t, os.RemoveAll(filepath.Join(m.dir, "versitygw", s3test.Bucket, "memory", "app.db", "0002")))

	compact := m.run(harness.Command(t), "compact", "--json", url)
	var did struct {
		Snapshots int `json:"snapshots_written"`
		Ranges    int `json:"ranges_written"`
	}
	must(t, json.Unmarshal([]byte(compact.output), &did))
	if did.Snapshots != 1 || did.Ranges != 2 {
		t.Fatalf("compact was to write one snapshot and two ranges: %s", compact.output)
	}
	compact.reportMemory("walrust compact: two ranges and a snapshot")

	restore := m.run(harness.Command(t), "restore", "-o", m.path("restored.db"), url)
	must(t, harness.ComparePages(filepath.Join(m.dir, "app.db"), filepath.Join(m.dir, "restored.db")))
	restore.reportMemory("walrust restore")
	must(t, os.Remove(m.path("restored.db")))
	server.Setenv(func(name, value string) { must(t, os.Setenv(name, value)) })
	m.measureOpen(replica, int64(megabytes)*1e6)
}

// machine runs programs without the harness's nodes, whose proxy holds each
// request in memory and whose timeout is too short for gigabytes.
type machine struct {
	t   harness.T
	dir string
	env []string
}

func (m machine) path(name string) string { return filepath.Join(m.dir, name) }

func (m machine) shell(commands ...string) cost {
	return m.run(append([]string{"sqlite3", "-batch", "-bail", "-init", os.DevNull, m.path("app.db")}, commands...)...)
}

func (m machine) run(command ...string) cost { return measure(m.t, m.env, command) }

func (c cost) reportMemory(work string) {
	reportTarget(fmt.Sprintf("%s: %.0f MB, %.0f s", work, float64(c.peakBytes)/1e6, c.wall.Seconds()),
		fmt.Sprintf("under %.0f MB", maxPeakBytes/1e6), c.peakBytes < maxPeakBytes)
}

// measureOpen opens the large database after its clean stop, and commits to it and to a small one in turn.
func (m machine) measureOpen(replica string, size int64) {
	uri := func(name string) string { return "file:" + m.path(name) + "?vfs=walrust&role=solo&replica=" + replica }
	before, began := diskBytesRead(), time.Now()
	large := database{m.t, connect(m.t, uri("app.db"))}
	took, read := time.Since(began), diskBytesRead()-before
	reportTarget(fmt.Sprintf("an open takes %s, and reads %.1f MB", took.Round(time.Millisecond), float64(read)/1e6), "no scan", read < size/100+1e6)

	small := open(m.t, uri("small.db"))
	small.exec("INSERT INTO t(body) "+series(100_000), body)
	var ratios []float64
	for range 3 * rounds {
		ratios = append(ratios, float64(len(small.insert(1, time.Second)))/float64(len(large.insert(1, time.Second))))
	}
	reportTarget("a commit takes "+ratio("one on 10 MB", ratios), "1.2x", median(ratios) <= 1.2)
	must(m.t, errors.Join(large.db.Close(), small.db.Close(), vfs.Shutdown(context.Background())))
}

func diskBytesRead() (bytes int64) {
	text, _ := os.ReadFile("/proc/self/io")
	_, _ = fmt.Sscanf(string(text), "rchar: %d", &bytes)
	return bytes
}
