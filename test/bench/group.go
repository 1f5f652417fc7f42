package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/location"
	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/s3test"
)

// joinCluster makes this process a node of a new cluster.
func joinCluster(t harness.T) (*harness.Cluster, *harness.Node) {
	cluster := harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings)
	node := cluster.Node("bench")
	node.Proxy.Setenv(func(name, value string) { must(t, os.Setenv(name, value)) })
	return cluster, node
}

const (
	putDelay    = 20 * time.Millisecond
	manyWriters = 64
)

func benchGroupCommit(t harness.T) {
	fmt.Printf("durability=bucket behind a PUT delayed by %s (%d alternating rounds of %s)\n", putDelay, rounds, roundDuration)
	cluster, node := joinCluster(t)
	node.Proxy.Add(s3test.Match{Method: http.MethodPut}, s3test.Delay(putDelay))
	s := open(t, node.URI("group.db", "durability=bucket"))
	var puts, commits []time.Duration
	var single, many []float64
	var rows int
	for round := range rounds {
		puts = append(puts, barePuts(t, cluster, round)...)
		took := s.insert(1, roundDuration)
		commits, single, rows = append(commits, took...), append(single, float64(len(took))/roundDuration.Seconds()), rows+len(took)
		began := time.Now()
		took = s.insert(manyWriters, roundDuration)
		many, rows = append(many, float64(len(took))/time.Since(began).Seconds()), rows+len(took)
	}
	s.finish(cluster, "group.db", rows)
	extra, gain := median(commits)-median(puts), median(many)/median(single)
	fmt.Printf("  bare PUT %s, one writer's commit %s\n  one writer %.0f/s, %d writers %.0f/s\n",
		median(puts).Round(10*time.Microsecond), median(commits).Round(10*time.Microsecond), median(single), manyWriters, median(many))
	reportTarget(fmt.Sprintf("a commit costs %s above a bare PUT", extra.Round(10*time.Microsecond)), "2ms", extra <= 2*time.Millisecond)
	reportTarget(fmt.Sprintf("%d writers reach %.1fx one writer", manyWriters, gain), "30x", gain >= 30)
}

// barePuts times conditional PUTs of about the size of a one-row batch.
func barePuts(t harness.T, cluster *harness.Cluster, round int) (took []time.Duration) {
	where, err := location.Parse(cluster.Replica, "", "")
	must(t, err)
	s, err := where.Open(context.Background())
	must(t, err)
	for i := range 50 {
		began := time.Now()
		_, err := s.Put(context.Background(), fmt.Sprintf("probe/bare-%d-%d", round, i), store.Bytes(make([]byte, 1024)),
			store.Condition{Absent: true})
		must(t, err)
		took = append(took, time.Since(began))
	}
	return took
}
