package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/s3test"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/location"
	"github.com/walrust-go/walrust/test/harness"
)

const (
	rounds    = 5
	roundSpan = 3 * time.Second
)

// joinCluster makes this process a node of a new cluster.
func joinCluster(t harness.T) (*harness.Cluster, *harness.Node) {
	cluster := harness.NewCluster(t, harness.Versitygw, harness.DefaultTimings)
	node := cluster.Node("bench")
	node.Proxy.Setenv(func(name, value string) { must(t, os.Setenv(name, value)) })
	return cluster, node
}

func benchCommits(t harness.T) {
	fmt.Printf("One-row commits, synchronous=NORMAL, durability=async (%d alternating rounds of %s)\n", rounds, roundSpan)
	cluster, node := joinCluster(t)
	var plain, replicated, ratios []float64
	var plainWorst, replicatedWorst time.Duration
	for round := range rounds {
		s := open(t, fmt.Sprintf("file:%s?mode=rwc", node.Path(fmt.Sprintf("plain-%d.db", round))))
		took := s.insert(1, roundSpan)
		must(t, s.db.Close())
		plain, plainWorst = append(plain, float64(len(took))/roundSpan.Seconds()), max(plainWorst, slices.Max(took))

		name := fmt.Sprintf("walrust-%d.db", round)
		s = open(t, node.URI(name))
		began := time.Now()
		took = s.insert(1, roundSpan)
		_, err := s.db.Exec("PRAGMA walrust_sync") // the last upload counts
		must(t, err)
		replicated = append(replicated, float64(len(took))/time.Since(began).Seconds())
		replicatedWorst, ratios = max(replicatedWorst, slices.Max(took)), append(ratios, replicated[round]/plain[round])
		s.finish(cluster, name, len(took))
	}
	fmt.Printf("  plain SQLite %.0f/s, worst commit %s\n  walrust      %.0f/s, worst commit %s\n",
		median(plain), plainWorst.Round(time.Millisecond), median(replicated), replicatedWorst.Round(time.Millisecond))
	verdict(fmt.Sprintf("%.2fx plain (rounds from %.2fx to %.2fx)", median(ratios), slices.Min(ratios), slices.Max(ratios)),
		"0.7x", median(ratios) >= 0.7)
}

const (
	putDelay     = 20 * time.Millisecond
	crowdWriters = 64
)

func benchGroupCommit(t harness.T) {
	fmt.Printf("durability=bucket behind a PUT delayed by %s (%d alternating rounds of %s)\n", putDelay, rounds, roundSpan)
	cluster, node := joinCluster(t)
	node.Proxy.Add(s3test.Match{Method: http.MethodPut}, s3test.Delay(putDelay))
	s := open(t, node.URI("group.db", "durability=bucket"))
	var puts, commits []time.Duration
	var lone, crowd []float64
	var rows int
	for round := range rounds {
		puts = append(puts, barePuts(t, cluster, round)...)
		took := s.insert(1, roundSpan)
		commits, lone, rows = append(commits, took...), append(lone, float64(len(took))/roundSpan.Seconds()), rows+len(took)
		began := time.Now()
		took = s.insert(crowdWriters, roundSpan)
		crowd, rows = append(crowd, float64(len(took))/time.Since(began).Seconds()), rows+len(took)
	}
	s.finish(cluster, "group.db", rows)
	extra, gain := median(commits)-median(puts), median(crowd)/median(lone)
	fmt.Printf("  bare PUT %s, one writer's commit %s\n  one writer %.0f/s, %d writers %.0f/s\n",
		median(puts).Round(10*time.Microsecond), median(commits).Round(10*time.Microsecond), median(lone), crowdWriters, median(crowd))
	verdict(fmt.Sprintf("a commit costs %s above a bare PUT", extra.Round(10*time.Microsecond)), "2ms", extra <= 2*time.Millisecond)
	verdict(fmt.Sprintf("%d writers reach %.1fx one writer", crowdWriters, gain), "30x", gain >= 30)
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
