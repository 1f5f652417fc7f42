package main

import (
	"database/sql"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

const withLink = "listen=127.0.0.1:0"

func roundFine(d time.Duration) time.Duration { return d.Round(10 * time.Microsecond) }

func benchLink(t harness.T) {
	fmt.Printf("The peer link, on loopback, with a follower in another process (%d alternating rounds)\n", rounds)
	cluster, node := joinCluster(t)
	const name = "link.db"
	s := open(t, node.URI(name, withLink))
	follower := cluster.Node("follower", withLink).StartShell().Open(name)
	follower.WaitStatus("a stream", func(s harness.Status) bool { return s.StreamingFrom != "" })
	reader, err := sql.Open("sqlite3", "file:"+follower.Path()+"?mode=ro")
	must(t, err)
	defer reader.Close()
	lags := s.timeToVisible(reader, 1000)
	slices.Sort(lags)
	reportTarget(fmt.Sprintf("commit to visible: median %s, 99th percentile %s", roundFine(median(lags)), roundFine(lags[len(lags)*99/100])),
		"2ms", median(lags) <= 2*time.Millisecond)

	quorum := database{t, connect(t, node.URI(name, withLink, "durability=quorum"))}
	follower.WaitStatus("a quorum", func(s harness.Status) bool { return s.Acks == 1 })
	var commits, syncs, trips []time.Duration
	for range rounds {
		commits = append(commits, quorum.insert(1, time.Second)...)
		syncs, trips = append(syncs, timeSyncs(t, node.Path("synced"), 300)...), append(trips, timeRoundTrips(t, 300)...)
	}
	many := quorum.insert(manyWriters, roundDuration)
	fmt.Printf("  a local fsync %s, a round trip %s, a quorum commit %s; %d writers %.0f/s\n",
		roundFine(median(syncs)), roundFine(median(trips)), roundFine(median(commits)), manyWriters, float64(len(many))/roundDuration.Seconds())
	extra := median(commits) - median(syncs) - median(trips)
	reportTarget(fmt.Sprintf("a quorum commit costs %s above those", roundFine(extra)), "1ms", extra <= time.Millisecond)
	must(t, quorum.db.Close())
	s.finish(cluster, name, len(lags)+len(commits)+len(many))
}

// timeToVisible times each commit from its return until reader shows it.
func (d database) timeToVisible(reader *sql.DB, count int) (took []time.Duration) {
	for range count {
		time.Sleep(2 * time.Millisecond)
		result, err := d.db.Exec("INSERT INTO t(body) VALUES (?)", body)
		must(d.t, err)
		began := time.Now()
		want, _ := result.LastInsertId()
		// The table itself may still be on its way.
		for got := int64(0); reader.QueryRow("SELECT max(id) FROM t").Scan(&got) != nil || got < want; {
			if time.Since(began) > harness.Patience {
				d.t.Fatalf("the follower stays at row %d of %d", got, want)
			}
			_ = syscall.Nanosleep(&syscall.Timespec{Nsec: 20_000}, nil) // Go's own sleep is too coarse
		}
		took = append(took, time.Since(began))
	}
	return took
}

// timeSyncs appends a page and syncs it, as a commit at synchronous=FULL does.
func timeSyncs(t harness.T, path string, count int) (took []time.Duration) {
	file, err := os.Create(path)
	must(t, err)
	defer file.Close()
	for range count {
		began := time.Now()
		_, err := file.Write(make([]byte, 4096))
		must(t, err)
		must(t, file.Sync())
		took = append(took, time.Since(began))
	}
	return took
}

func timeRoundTrips(t harness.T, count int) (took []time.Duration) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	near, err := net.Dial("tcp", l.Addr().String())
	must(t, err)
	defer near.Close()
	far, err := l.Accept()
	must(t, err)
	defer far.Close()
	go func() { _, _ = io.Copy(far, struct{ io.Reader }{far}) }() // ends when they close
	for b := make([]byte, 1); len(took) < count; {
		began := time.Now()
		_, err := near.Write(b)
		must(t, err)
		_, err = near.Read(b)
		must(t, err)
		took = append(took, time.Since(began))
	}
	return took
}

func benchLinkFailover(t harness.T) {
	seed := rand.Uint64()
	fmt.Printf("Failover with the peer link and durability=quorum (%d of each kind, seed %d)\n", failovers, seed)
	random := rand.New(rand.NewPCG(seed, 0))
	cluster := harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings, withLink, "durability=quorum")
	nodes := []*harness.Node{cluster.Node("a", "node=a"), cluster.Node("b", "node=b")}
	leader := nodes[0].StartShell().Open("app.db")
	leader.Exec("CREATE TABLE t(x)")
	follower := nodes[1].StartShell().Open("app.db")
	var handovers, kills []time.Duration
	for i := range 2 * failovers {
		leader.WaitStatus("a member", func(s harness.Status) bool { return s.InSync == 1 })
		time.Sleep(time.Duration(random.Int64N(int64(time.Second))))
		leader.Exec("INSERT INTO t VALUES (1)")
		began := time.Now()
		if i%2 == 0 {
			follower.Exec("PRAGMA walrust_promote")
		} else {
			leader.Process.Kill()
		}
		timeUntil(t, func() bool { return follower.TryExec("INSERT INTO t VALUES (2)") == nil })
		leader, follower = follower, leader
		if i%2 == 0 {
			handovers = append(handovers, time.Since(began))
		} else {
			kills = append(kills, time.Since(began))
			follower = follower.Node.StartShell().Open("app.db")
		}
	}
	leader.Require("SELECT count(*) FROM t", fmt.Sprint(4*failovers))
	reportGaps("write gap on a handover", handovers, 250*time.Millisecond)
	reportGaps("write gap on kill -9", kills, time.Second)
}
