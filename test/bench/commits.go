package main

import (
	"database/sql"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

const (
	rounds        = 5
	roundDuration = 3 * time.Second
	tableRows     = 200_000

	maxCommitTime = 100 * time.Millisecond
	maxWALBytes   = 64e6
)

// workload is one statement, each run of which is a commit.
type workload struct {
	name   string
	filled bool // it starts on tableRows rows
	sql    string
	args   func(*rand.Rand) []any
	target float64
}

var (
	inserts = workload{"One-row inserts", false, "INSERT INTO t(body) VALUES (?)", func(*rand.Rand) []any { return []any{body} }, 0.9}
	updates = workload{"Random one-row updates", true, "UPDATE t SET body = ? WHERE id = ?", func(r *rand.Rand) []any {
		return []any{fmt.Sprintf("%s%016x", body[:72+r.IntN(8)], r.Uint64()), 1 + r.IntN(tableRows)}
	}, 0.9}
	bulkInserts = workload{"1,000-row commits", false, "INSERT INTO t(body) " + series(1000), func(*rand.Rand) []any { return []any{body} }, 0.8}
)

func series(rows int) string {
	return fmt.Sprintf("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT %d) SELECT ? FROM n", rows)
}

// result holds a contender's figures, round by round.
type result struct {
	rates, ratios []float64
	worst         time.Duration
	walBytes      int64
}

func (s *result) noteWAL(path string) {
	if info, err := os.Stat(path); err == nil {
		s.walBytes = max(s.walBytes, info.Size())
	}
}

func (w workload) bench(t harness.T) {
	tb, seed := newTestbed(t), rand.Uint64()
	contenders := tb.contenders()
	fmt.Printf("%s, synchronous=NORMAL, durability=async (%d alternating rounds of %s, seed %d)\n", w.name, rounds, roundDuration, seed)
	results := make([]result, len(contenders))
	for round := range rounds {
		for i, c := range contenders {
			s := &results[i]
			tb.run(c, w, rand.New(rand.NewPCG(seed, uint64(round))), s)
			s.ratios = append(s.ratios, s.rates[round]/results[0].rates[round])
		}
	}
	for i, s := range results {
		fmt.Printf("  %-12s %6.0f/s  %.3fx  worst commit %4d ms  WAL %4.0f MB\n",
			contenders[i].name, median(s.rates), median(s.ratios), s.worst.Milliseconds(), float64(s.walBytes)/1e6)
	}
	ours := results[1]
	reportTarget(ratio("plain", ours.ratios), fmt.Sprintf("%.1fx", w.target), median(ours.ratios) >= w.target)
	reportTarget(fmt.Sprintf("worst commit %d ms, WAL %.0f MB", ours.worst.Milliseconds(), float64(ours.walBytes)/1e6),
		"100 ms and 64 MB", ours.worst <= maxCommitTime && ours.walBytes <= maxWALBytes)
}

func (tb *testbed) run(c contender, w workload, random *rand.Rand, s *result) {
	tr := tb.start(c)
	if w.filled {
		tr.exec("INSERT INTO t(body) "+series(tableRows), body)
	}
	tr.flush()
	syscall.Sync() // or this run's fsyncs would wait for the previous run's writes
	var commits int
	began := time.Now()
	tr.repeat(w.sql, func(statement *sql.Stmt) bool {
		args, before := w.args(random), time.Now()
		_, err := statement.Exec(args...)
		must(tb.t, err)
		after := time.Now()
		commits++
		s.worst = max(s.worst, after.Sub(before))
		if commits%100 == 0 {
			s.noteWAL(tr.wal)
		}
		return after.Sub(began) < roundDuration
	})
	tr.flush() // walrust's last upload counts against it
	s.rates = append(s.rates, float64(commits)/time.Since(began).Seconds())
	tb.finish(tr)
}

const readRounds, readDuration = 41, 100 * time.Millisecond

func benchReads(t harness.T) {
	fmt.Printf("Point reads (%d alternating rounds of %s)\n", readRounds, readDuration)
	tb := newTestbed(t)
	plain, leader := tb.start(plainSQLite), walrustAsync.start(tb, "reads.db")
	for _, tr := range []trial{plain, leader} {
		tr.exec("INSERT INTO t(body) "+series(tableRows), body)
		tr.exec("PRAGMA wal_checkpoint(TRUNCATE)")
		tr.flush()
	}
	follower := database{t, connect(t, tb.cluster.Node("follower").URI("reads.db", "role=follower"))}
	// Until its WAL has had a commit, SQLite asks for the file's size at each read. So all three get one.
	for _, tr := range []trial{plain, leader} {
		tr.exec("INSERT INTO t(body) VALUES (?)", body)
		tr.flush()
	}
	follower.exec("PRAGMA walrust_sync")
	var rates [3][]float64
	var ratios [3][]float64
	for round := range readRounds {
		for i, s := range []database{plain.database, leader.database, follower} {
			rates[i] = append(rates[i], s.readRate(uint64(round)))
			ratios[i] = append(ratios[i], rates[i][round]/rates[0][round])
		}
	}
	fmt.Printf("  plain SQLite %.0f/s\n", median(rates[0]))
	for i, role := range []string{"leader", "follower"} {
		reportTarget(role+": "+ratio("plain", ratios[i+1]), "0.97x", median(ratios[i+1]) >= 0.97)
	}
	must(t, follower.db.Close())
	must(t, plain.db.Close())
	tb.finish(leader)
}

func (d database) readRate(seed uint64) float64 {
	random, reads, began := rand.New(rand.NewPCG(seed, 0)), 0, time.Now()
	d.repeat("SELECT length(body) FROM t WHERE id = ?", func(statement *sql.Stmt) bool {
		var length int
		must(d.t, statement.QueryRow(1+random.IntN(tableRows)).Scan(&length))
		reads++
		return time.Since(began) < readDuration
	})
	return float64(reads) / time.Since(began).Seconds()
}

// idleFor is how long a host rests before its memory is read.
const idleFor = 10 * time.Second

func benchIdleMemory(t harness.T) {
	fmt.Printf("Resident memory, %s after the last commit\n", idleFor)
	tb := newTestbed(t)
	const work = "PRAGMA journal_mode=WAL; CREATE TABLE t(id INTEGER PRIMARY KEY, body); INSERT INTO t(body) VALUES (1);"
	plain, loaded := tb.node.StartPlainShell(), tb.node.StartShell()
	_, err := plain.TryInput(".open plain.db\n" + work)
	must(t, err)
	loaded.Open("idle.db").Exec(work)
	peers := tb.contenders()[2:]
	var trials []trial
	for _, c := range peers {
		trials = append(trials, tb.start(c))
	}
	time.Sleep(idleFor)
	added := residentBytes(loaded.PID(), "VmRSS") - residentBytes(plain.PID(), "VmRSS")
	own := residentBytes(loaded.PID(), "RssAnon") - residentBytes(plain.PID(), "RssAnon")
	for i, tr := range trials {
		fmt.Printf("  %s's process has %.1f MB\n", peers[i].name, float64(residentBytes(tr.sidecar.PID(), "VmRSS"))/1e6)
	}
	for _, tr := range slices.Backward(trials) {
		tr.end()
	}
	reportTarget(fmt.Sprintf("walrust adds %.1f MB to the shell, %.1f of them private", float64(added)/1e6, float64(own)/1e6), "25 MB", added <= 25e6)
}
