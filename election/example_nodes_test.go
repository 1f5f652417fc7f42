package election_test

import (
	"context"
	"crypto/rand"
	"log"
	mathrand "math/rand/v2"
	"os"
	"sync"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/store/dirstore"
	"github.com/walrust-go/walrust/internal/sys/clock"
)

// startNodes runs an elector for each id on a temporary directory, until stop. The first
// holds the lease, and the others are registered as its followers.
func startNodes(ids ...string) (replica string, stop func()) {
	dir, err := os.MkdirTemp("", "walrust-example-")
	must(err)
	bucket := dirstore.New(dir)
	ctx, cancel := context.WithCancel(context.Background())
	var nodes sync.WaitGroup
	for i, id := range ids {
		address := "http://" + id + ":8080"
		elector := election.NewElector(bucket, election.Config{Host: idleHost{}, Clock: clock.System{},
			Rand: mathrand.New(mathrand.NewPCG(1, 2)), NewSession: rand.Text, Probe: func(context.Context) error { return nil },
			ID: id, Address: address, Candidate: true, TTL: time.Minute, Renew: 50 * time.Millisecond, Poll: 50 * time.Millisecond})
		for i == 0 && !elector.Holding() {
			_, err := elector.Step(ctx)
			must(err)
		}
		if i > 0 {
			lease, _, err := election.ReadLease(ctx, bucket)
			must(err)
			must(election.Register(ctx, bucket, election.Registration{InstanceID: id, Address: address, Candidate: true,
				LeaderSessionID: lease.SessionID, LastSeen: time.Now()}))
		}
		nodes.Go(func() {
			for ctx.Err() == nil {
				wait, _ := elector.Step(ctx) // the next step retries
				if lease, _, err := election.ReadLease(ctx, bucket); err == nil && elector.Holding() {
					_ = election.RecordFence(ctx, bucket, lease.Epoch, "app.db", 0) // as after a takeover
				}
				_ = clock.System{}.Sleep(ctx, wait)
			}
		})
	}
	return "file://" + dir, func() {
		cancel()
		nodes.Wait()
		must(os.RemoveAll(dir))
	}
}

// idleHost is a node whose databases never change.
type idleHost struct{}

func (idleHost) Publish(election.View)          {}
func (idleHost) Remember(election.Memory) error { return nil }
func (idleHost) Eligible() bool                 { return true }
func (idleHost) RejectedEpoch() uint64          { return 0 }
func (idleHost) Drain(bool)                     {}
func (idleHost) Drained() bool                  { return true }
func (idleHost) Active() bool                   { return false }

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
