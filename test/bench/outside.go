package main

import (
	"database/sql"
	"fmt"
	"math/rand/v2"
	"os"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

const (
	// outsideRows makes a file of about 200 MB.
	outsideRows     = 1_850_000
	outsideRounds   = 3
	outsideDuration = 5 * time.Second
	trickleGap      = 100 * time.Millisecond
	// maxTrickleReads is a tenth of the file each second.
	maxTrickleReads = 20e6
)

// sidecar replicates a database that this process writes with plain SQLite.
type sidecar struct {
	name   string
	attach func(tb *testbed, file string, tr trial) trial
}

var sidecars = []sidecar{
	{"plain SQLite", func(_ *testbed, _ string, tr trial) trial { return tr }},
	{"walrust run", attachWalrust},
	{"Litestream", attachLitestream},
}

func attachWalrust(tb *testbed, file string, tr trial) trial {
	tr.sidecar = tb.node.StartWalrust("run", "--replica", tb.cluster.Replica, tb.node.Path(file))
	tr.sidecar.WaitStderr("this node leads")
	closePlain := tr.end
	tr.end = func() string {
		closePlain()
		tr.sidecar.Terminate()
		return tb.cluster.Restore(file)
	}
	return tr
}

// outsideResult holds a sidecar's figures, round by round. Reads are in bytes per second.
type outsideResult struct {
	result
	trickleReads, flatOutReads []float64
}

func benchOutside(t harness.T) {
	tb, seed := newTestbed(t), rand.Uint64()
	fmt.Printf("Random one-row updates of a 200 MB file without the shim, synchronous=NORMAL (%d alternating rounds of %s, seed %d)\n",
		outsideRounds, outsideDuration, seed)
	results := make([]outsideResult, len(sidecars))
	for round := range outsideRounds {
		for i, c := range sidecars {
			s := &results[i]
			tb.runOutside(c, rand.New(rand.NewPCG(seed, uint64(round))), s)
			s.ratios = append(s.ratios, s.rates[round]/results[0].rates[round])
		}
	}
	for i, s := range results {
		fmt.Printf("  %-12s %6.0f/s  %.3fx  worst commit %4d ms  WAL %4.0f MB  reads %6.1f MB/s flat out, %5.1f in a trickle\n", sidecars[i].name,
			median(s.rates), median(s.ratios), s.worst.Milliseconds(), float64(s.walBytes)/1e6, median(s.flatOutReads)/1e6, median(s.trickleReads)/1e6)
	}
	ours, peer := results[1], results[2]
	var ratios []float64
	for round, rate := range ours.rates {
		ratios = append(ratios, rate/peer.rates[round])
	}
	reportTarget(ratio("Litestream", ratios), "1.0x", median(ratios) >= 1)
	reportTarget(fmt.Sprintf("WAL %.0f MB", float64(ours.walBytes)/1e6), "64 MB", ours.walBytes <= maxWALBytes)
	reportTarget(fmt.Sprintf("a trickle reads %.1f MB/s", median(ours.trickleReads)/1e6), "20 MB/s", median(ours.trickleReads) <= maxTrickleReads)
}

func (tb *testbed) runOutside(c sidecar, random *rand.Rand, s *outsideResult) {
	tr := tb.start(plainSQLite)
	tr.exec("INSERT INTO t(body) "+series(outsideRows), body)
	tr.exec("PRAGMA wal_checkpoint(TRUNCATE)")
	tr = c.attach(tb, tb.file(), tr)
	tb.awaitFirstUpload(tr)
	syscall.Sync()
	_, reads := tb.update(tr, trickleGap, random, &s.result)
	s.trickleReads = append(s.trickleReads, reads)
	rate, reads := tb.update(tr, 0, random, &s.result)
	s.rates, s.flatOutReads = append(s.rates, rate), append(s.flatOutReads, reads)
	tb.finish(tr)
}

// awaitFirstUpload waits until the sidecar has read next to nothing for two seconds.
func (tb *testbed) awaitFirstUpload(tr trial) {
	harness.Eventually(tb.t, func() error {
		before := tb.bytesRead(tr)
		time.Sleep(2 * time.Second)
		if read := tb.bytesRead(tr) - before; read > 1e6 {
			return fmt.Errorf("the sidecar of an idle database has read %.0f bytes", read)
		}
		return nil
	})
}

// update commits for outsideDuration, with a gap after each commit. It returns the commits, and
// the bytes that the sidecar has read, per second.
func (tb *testbed) update(tr trial, gap time.Duration, random *rand.Rand, s *result) (rate, reads float64) {
	commits, readBefore, began := 0, tb.bytesRead(tr), time.Now()
	tr.repeat(updates.sql, func(statement *sql.Stmt) bool {
		text, before := updates.args(random)[0], time.Now()
		_, err := statement.Exec(text, 1+random.IntN(outsideRows))
		must(tb.t, err)
		commits++
		s.worst = max(s.worst, time.Since(before))
		if commits%100 == 0 {
			s.noteWAL(tr.wal)
		}
		time.Sleep(gap)
		return time.Since(began) < outsideDuration
	})
	seconds := time.Since(began).Seconds()
	return float64(commits) / seconds, (tb.bytesRead(tr) - readBefore) / seconds
}

// bytesRead counts all that a trial's sidecar has read, from files and sockets.
func (tb *testbed) bytesRead(tr trial) (bytes float64) {
	if tr.sidecar == nil {
		return 0
	}
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", tr.sidecar.PID()))
	must(tb.t, err)
	_, err = fmt.Sscanf(string(text), "rchar: %f", &bytes)
	must(tb.t, err)
	return bytes
}
