package outside

import (
	"syscall"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/wal"
)

const (
	// maxPause is the longest that transactions are kept from beginning.
	maxPause = time.Second
	// A seal or a checkpoint pauses the writers once the WAL has reached pauseAtBytes, and has
	// grown by pauseGrowthBytes since that work began.
	pauseAtBytes     = 32 << 20
	pauseGrowthBytes = 8 << 20
)

// pauseBudget keeps pauses to three quarters of the time. SQLite fails a transaction that has
// found no read mark in a hundred tries, so each try must have a fair chance.
type pauseBudget struct{ repaidAt time.Time }

func (b *pauseBudget) allows(now time.Time) bool { return b.repaidAt.Sub(now) < maxPause/4 }

func (b *pauseBudget) spend(began, ended time.Time) {
	if b.repaidAt.Before(began) {
		b.repaidAt = began
	}
	b.repaidAt = b.repaidAt.Add(ended.Sub(began) * 4 / 3)
}

// pause holds up an application's new transactions, at most once and for at most maxPause.
// Its owner calls one of its methods every few milliseconds, and end at last.
type pause struct {
	db          *wal.DB
	budget      *pauseBudget
	startFrames uint32

	beganAt time.Time
	drained bool // no transaction is left
	ended   bool
	err     error
}

func (p *pause) began() bool  { return !p.beganAt.IsZero() }
func (p *pause) active() bool { return p.began() && !p.ended }

// take begins the pause or goes on with it.
func (p *pause) take() {
	now := time.Now()
	if p.ended || (!p.began() && !p.budget.allows(now)) {
		return
	}
	if !p.began() {
		p.beganAt = now
	}
	p.drained, p.err = p.db.Pause()
	if p.err != nil || now.Sub(p.beganAt) >= maxPause {
		_ = p.end() // the owner's own call returns the error
	}
}

// keep goes on with a pause that has begun.
func (p *pause) keep() {
	if p.active() {
		p.take()
	}
}

// drain pauses, and waits up to limit for the transactions that had begun to end.
func (p *pause) drain(limit time.Duration) {
	for p.take(); p.active() && !p.drained && time.Since(p.beganAt) < limit; p.take() {
		sleepBriefly()
	}
}

// sleepBriefly is for waits during a pause. time.Sleep would take a whole millisecond.
func sleepBriefly() {
	_ = syscall.Nanosleep(&syscall.Timespec{Nsec: 50_000}, nil) // a signal only makes it shorter
}

// limitGrowth pauses writers that are filling the WAL faster than the work in hand can end.
func (p *pause) limitGrowth() {
	frames, pageSize := int64(p.db.Frames()), int64(p.db.PageSize())
	if p.active() || (frames*pageSize >= pauseAtBytes && (frames-int64(p.startFrames))*pageSize >= pauseGrowthBytes) {
		p.take()
	}
}

// release is end for a defer, so that not even a panic leaves an application waiting.
func (p *pause) release() { _ = p.end() }

func (p *pause) end() error {
	if p.active() {
		if err := p.db.Resume(); err != nil {
			p.err = err
		}
		p.budget.spend(p.beganAt, time.Now())
	}
	p.drained, p.ended = false, true
	return p.err
}
