package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Shutdown stops every node in this process: it refuses new commits, flushes, and
// abdicates where no other process of the node remains.
func Shutdown(ctx context.Context) error { return stopAll(ctx, false) }

// Exit is Shutdown for a process that is ending.
func Exit() error { return stopAll(context.Background(), true) }

func stopAll(ctx context.Context, exiting bool) error {
	registry.Lock()
	defer registry.Unlock()
	return stop(ctx, slices.Collect(maps.Values(registry.databases)), exiting)
}

// stop detaches databases, and retires the nodes that this leaves empty. It waits at most
// local.StopTimeout for the bucket and for other processes. The caller holds the registry's lock.
func stop(ctx context.Context, databases []*Database, exiting bool) error {
	ctx, cancel := context.WithTimeout(ctx, local.StopTimeout)
	defer cancel()
	byNode := map[*node][]*Database{}
	for _, d := range databases {
		d.Shim.Stop()
		byNode[d.node] = append(byNode[d.node], d)
	}
	failures := make(chan error, 2*len(databases)+len(byNode))
	var nodes sync.WaitGroup
	var detaching sync.Mutex // stands for the registry's lock among the goroutines below
	for n, stopping := range byNode {
		retiring := len(stopping) == n.databases.count()
		nodes.Go(func() {
			var flushes sync.WaitGroup
			for _, d := range stopping {
				flushes.Go(func() {
					if err := report.Guard(func() error { return d.flush(ctx) }); err != nil {
						failures <- fmt.Errorf("%s: %w", d.Path, err)
					}
				})
			}
			flushes.Wait()
			if retiring {
				failures <- report.Guard(func() error { return n.retire(ctx, stopping, exiting) })
			}
			// Each node is left as soon as it can be, since its other processes wait for that.
			detaching.Lock()
			defer detaching.Unlock()
			for _, d := range stopping {
				failures <- report.Guard(func() error { return d.detach(d.inPlace()) })
			}
		})
	}
	nodes.Wait()
	close(failures)
	var all error
	for err := range failures {
		all = errors.Join(all, err)
	}
	return all
}

// flush waits until the bucket has the database's commits. With its gate shut, a node can ship none.
func (d *Database) flush(ctx context.Context) error {
	control := d.Control
	if control.FencedEpoch.Load() == 0 {
		return nil
	}
	// The process that runs the database goes on even so: only a seal can find the commits of a writer without the shim.
	if ack.AllDurable(control) && d.runner.Load() == nil {
		return nil
	}
	// A commit that has just passed the gate is counted within moments.
	if counted := control.Commits.Load(); control.Committing.Load() != 0 {
		inProgress, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = d.Await(inProgress, time.Millisecond, func() (bool, error) {
			return control.Committing.Load() == 0 || control.Commits.Load() != counted, nil
		})
	}
	rewinds := control.Rewinds.Load()
	if err := d.Sync(ctx); err != nil {
		return fmt.Errorf("flush: %w", err)
	}
	if control.Rewinds.Load() != rewinds {
		return fmt.Errorf("flush: %w", ErrLost)
	}
	return nil
}
