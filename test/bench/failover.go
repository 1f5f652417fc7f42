package main

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

const failovers = 6

func benchFailover(t harness.T) {
	seed := rand.Uint64()
	fmt.Printf("Failover at default settings (%d of each kind, seed %d)\n", failovers, seed)
	random := rand.New(rand.NewPCG(seed, 0))
	cluster := harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings)
	nodes := []*harness.Node{cluster.Node("a"), cluster.Node("b")}
	leader := nodes[0].StartShell().Open("app.db")
	leader.Exec("CREATE TABLE t(x)")
	leader.Sync()

	var lags, graceful, killed []time.Duration
	for i := range 2 * failovers {
		follower := nodes[(i+1)%2].StartShell().Open("app.db")
		// The result depends on where a commit or a stop falls between polls and renewals.
		time.Sleep(time.Duration(random.Int64N(int64(time.Second))))
		leader.Exec("INSERT INTO t VALUES (1)")
		rows := strconv.FormatInt(leader.Int("SELECT count(*) FROM t"), 10)
		lags = append(lags, timeUntil(t, func() bool { return follower.Text("SELECT count(*) FROM t") == rows }))

		time.Sleep(time.Duration(random.Int64N(int64(2 * time.Second))))
		began := time.Now()
		gaps := &graceful
		if i%2 == 0 {
			leader.Process.Terminate()
		} else {
			gaps = &killed
			leader.Process.Kill()
		}
		timeUntil(t, func() bool { return follower.TryExec("INSERT INTO t VALUES (2)") == nil })
		*gaps, leader = append(*gaps, time.Since(began)), follower
	}
	reportGaps("commit to visible on a follower", lags, 2500*time.Millisecond)
	reportGaps("write gap on SIGTERM", graceful, 1500*time.Millisecond)
	reportGaps("write gap on kill -9", killed, 6500*time.Millisecond)
}

func reportGaps(what string, took []time.Duration, target time.Duration) {
	reportTarget(fmt.Sprintf("%s: median %s, worst %s", what, median(took).Round(10*time.Millisecond),
		slices.Max(took).Round(10*time.Millisecond)), target.String(), slices.Max(took) <= target)
}

func timeUntil(t harness.T, done func() bool) time.Duration {
	began := time.Now()
	for !done() {
		if time.Since(began) > harness.Patience {
			t.Fatalf("no progress in %s", harness.Patience)
		}
		time.Sleep(5 * time.Millisecond)
	}
	return time.Since(began)
}
