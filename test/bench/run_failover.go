package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

// benchRunFailover times `walrust run` from the signal to the first commit of the successor's command.
func benchRunFailover(t harness.T) {
	seed := rand.Uint64()
	fmt.Printf("Moving the command of walrust run, at default settings (%d of each kind, seed %d)\n", failovers, seed)
	random := rand.New(rand.NewPCG(seed, 0))
	cluster := harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings)
	nodes := []*harness.Node{cluster.Node("a"), cluster.Node("b")}
	const application = `sqlite3 -cmd '.timeout 5000' app.db 'PRAGMA journal_mode=WAL; CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES (1)' &&
		: > committed && exec sleep 600`
	start := func(node *harness.Node) *harness.Process {
		return node.StartWalrust("run", "--replica", cluster.Replica, "app.db", "--", "sh", "-c", application)
	}
	awaitCommit := func(node *harness.Node) {
		timeUntil(t, func() bool { return os.Remove(node.Path("committed")) == nil })
	}
	leader := start(nodes[0])
	awaitCommit(nodes[0])

	var graceful, killed []time.Duration
	for i := range 2 * failovers {
		next := nodes[(i+1)%2]
		standby := start(next)
		standby.WaitStderr("standing by")
		// The result depends on where the stop falls between polls and renewals.
		time.Sleep(time.Second + time.Duration(random.Int64N(int64(2*time.Second))))
		began, gaps := time.Now(), &graceful
		if i%2 == 0 {
			leader.Terminate()
		} else {
			gaps = &killed
			leader.Kill()
		}
		awaitCommit(next)
		*gaps, leader = append(*gaps, time.Since(began)), standby
	}
	reportGaps("move on SIGTERM", graceful, 2*time.Second)
	reportGaps("move on kill -9", killed, 7*time.Second)
}
