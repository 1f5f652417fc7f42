package streaming

import (
	"context"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/node/ack"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/task"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// recordSpacing lets commits share a record, when they come fast and none waits for members.
	recordSpacing = time.Millisecond
	// publishEvery bounds how often the list of followers in the control block is written.
	publishEvery = 100 * time.Millisecond
)

// producer fills a leader's tail.
type producer struct {
	Config
	sender *sender
	acks   *ack.Tracker
}

// run cuts the latest commits into a record after each commit, while anyone follows.
func (p *producer) run(ctx context.Context) error {
	control := p.DB.Control
	var reporter report.Once
	var publishedAt time.Duration
	idle := time.NewTicker(time.Second)
	defer idle.Stop()
	defer p.File.SetStreaming(false)
	defer control.InSync.Store(0)
	defer control.Lag.Store(0)
	for {
		commit, followersChanged := p.Link.Commits.Next(), p.sender.followersChanged.Next()
		connected := p.sender.connected()
		acksCount := p.publishBackpressure(connected)
		streaming := len(connected) > 0 && control.FencedEpoch.Load() != 0
		p.File.SetStreaming(streaming)
		if streaming {
			control.Watched.Store(1) // the next commit notifies Link.Commits
			before := control.Commits.Load()
			needsSeal, err := p.File.StreamCommits()
			reporter.Set(p.DB.Path+": stream the latest commits, which go by the bucket instead", err)
			if needsSeal {
				p.RequestSeal()
			}
			if !acksCount && control.Commits.Load() != before {
				task.Sleep(ctx, nil, recordSpacing)
			}
		}
		if local.Now()-publishedAt > publishEvery {
			publishedAt = local.Now()
			p.sender.publishFollowers()
		}
		select {
		case <-commit:
		case <-followersChanged:
			publishedAt = 0
		case <-idle.C:
		case <-ctx.Done():
			return nil
		}
	}
}

// publishBackpressure stores how many members could acknowledge now, and how far behind they
// are. It reports whether acknowledgements count.
func (p *producer) publishBackpressure(connected []*follower) (acksCount bool) {
	control := p.DB.Control
	members, acksCount := p.acks.Members()
	inSync := 0
	if acksCount {
		inSync = members.Count(func(m quorum.Member) bool {
			return m.Key == p.Link.Key || slices.ContainsFunc(connected, func(f *follower) bool { return f.key == m.Key })
		})
	}
	var lag uint64
	if inSync > 0 {
		safe := max(control.Safe.Load(), control.Durable.Load())
		lag = lagPressure(control.Commits.Load() - safe)
	}
	control.InSync.Store(int64(inSync))
	control.Lag.Store(lag)
	return acksCount
}

// lagPressure turns a count of unacknowledged commits into the control block's Lag. Writers
// are slowed from slowCommits on, and most at twice that, but never refused.
func lagPressure(commits uint64) uint64 {
	const slowCommits = 2000
	const slowPressure, fullPressure = 750, 1000 // as in cext/gate.c
	if commits <= slowCommits {
		return 0
	}
	return min(slowPressure+(commits-slowCommits)*(fullPressure-slowPressure)/slowCommits, fullPressure-1)
}

// acknowledgeOwnTail syncs the leader's tail as it grows. The leader is a member like its
// followers, and no commit is safe without its acknowledgement.
func (p *producer) acknowledgeOwnTail(ctx context.Context) error {
	var reporter report.Once
	for {
		grown := p.Tail.Changed()
		members, _ := p.acks.Members()
		if last := p.Tail.Last(); members.Acks > 0 && last.Epoch == members.Since {
			synced, err := tail.Acknowledge(p.Tail, p.Link.Tails, last)
			reporter.Set(p.DB.Path+": commits wait for the bucket", err)
			if err == nil {
				p.sender.countAck(p.Link.Key, synced)
			}
		}
		if !task.Sleep(ctx, grown, task.Forever) {
			return nil
		}
	}
}
