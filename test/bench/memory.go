package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/s3test"
	"github.com/walrust-go/walrust/test/harness"
)

const (
	memoryTargetMB = 150
	// sizesVariable lists the databases' sizes in MB. $TMPDIR needs room for four times the largest.
	sizesVariable = "WALRUST_BENCH_MB"
	defaultSizes  = "1000,10000"

	rowBytes = 4000 // one row to a page
	// rangeBatches fill two ranges, and each changes one row in rangeShare.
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
	server, err := s3test.StartVersity("", filepath.Join(m.dir, "versitygw"))
	must(t, err)
	t.Cleanup(server.Close)
	m.env = append(os.Environ(), server.Env()...)
	replica := s3test.Replica("memory")
	url := replica + "/app.db"

	m.shell(fmt.Sprintf("PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; CREATE TABLE t(id INTEGER PRIMARY KEY, body);"+
		"INSERT INTO t SELECT value, randomblob(%d) FROM generate_series(1, %d)", rowBytes, megabytes*1e6/4096))
	// The leader is to cut batches only when asked, and leave the merging to the command.
	lead := []string{".load '" + harness.Library(t) + "'",
		".open 'file:app.db?vfs=walrust&role=solo&commit_timeout=2h&sync_interval=2h&replica=" + replica + "'", ".timeout 7200000"}
	m.shell(append(lead, "PRAGMA walrust_sync")...).judge("a leader's first snapshot")
	for i := range rangeBatches {
		lead = append(lead, fmt.Sprintf("UPDATE t SET body = randomblob(%d) WHERE id IN (SELECT value FROM "+
			"generate_series(%d, (SELECT max(id) FROM t), %d)); PRAGMA walrust_sync", rowBytes, i+1, rangeShare))
	}
	m.shell(lead...)
	// On a large database the leader has had time to merge some after all.
	must(t, os.RemoveAll(filepath.Join(m.dir, "versitygw", s3test.Bucket, "memory", "app.db", "0002")))

	compact := m.run(harness.Command(t), "compact", "--json", url)
	var did struct {
		Snapshots int `json:"snapshots_written"`
		Ranges    int `json:"ranges_written"`
	}
	if must(t, json.Unmarshal(compact.output, &did)); did.Snapshots != 1 || did.Ranges != 2 {
		t.Fatalf("compact was to write one snapshot and two ranges: %s", compact.output)
	}
	compact.judge("walrust compact: two ranges and a snapshot")

	restore := m.run(harness.Command(t), "restore", "-o", "restored.db", url)
	m.shell("PRAGMA wal_checkpoint(TRUNCATE)")
	must(t, harness.ComparePages(filepath.Join(m.dir, "app.db"), filepath.Join(m.dir, "restored.db")))
	restore.judge("walrust restore")
}

// machine runs programs without the harness's nodes, whose proxy holds each
// request in memory and whose patience is too short for gigabytes.
type machine struct {
	t   harness.T
	dir string
	env []string
}

type usage struct {
	output    []byte
	peakBytes int64
	took      time.Duration
}

func (m machine) shell(commands ...string) usage {
	return m.run("sqlite3", append([]string{"-batch", "-bail", "-init", os.DevNull, "app.db"}, commands...)...)
}

// resetPeak is described in proc_pid_clear_refs(5).
const resetPeak = "5"

func (m machine) run(program string, args ...string) usage {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env, cmd.Stderr = m.dir, m.env, os.Stderr
	// Linux starts a child's peak at its parent's, which earlier sections have raised.
	debug.FreeOSMemory()
	must(m.t, os.WriteFile("/proc/self/clear_refs", []byte(resetPeak), 0))
	began := time.Now()
	output, err := cmd.Output()
	if err != nil {
		m.t.Fatalf("%s: %v", filepath.Base(program), err)
	}
	return usage{output, cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss << 10, time.Since(began)}
}

func (u usage) judge(work string) {
	verdict(fmt.Sprintf("%s: %.0f MB, %.0f s", work, float64(u.peakBytes)/1e6, u.took.Seconds()),
		fmt.Sprintf("under %d MB", memoryTargetMB), u.peakBytes < memoryTargetMB*1e6)
}
