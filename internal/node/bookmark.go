package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
)

// bookmark names a commit by its leader's count. A TXID would not do: a failover
// can give the same one to another commit.
type bookmark struct {
	database       uint32 // from the log's identity
	origin, serial uint64
	batch          batch.Number // the commit is in this batch or a later one
}

const bookmarkFormat = "w1-%x-%x-%x-%x"

func (b bookmark) String() string {
	return fmt.Sprintf(bookmarkFormat, b.database, b.origin, b.serial, uint64(b.batch))
}

func parseBookmark(text string) (b bookmark, err error) {
	if _, err := fmt.Sscanf(text, bookmarkFormat, &b.database, &b.origin, &b.serial, &b.batch); err != nil || b.String() != text {
		return b, errors.New("that is not a bookmark: pass the result of PRAGMA walrust_bookmark, in quotes")
	}
	return b, nil
}

func databaseTag(id string) uint32 { return crc32.ChecksumIEEE([]byte(id)) }

func (d *Database) bookmark() bookmark {
	note := d.note()
	b := bookmark{database: databaseTag(note.ID)}
	if unsealed := d.unsealed(note); unsealed > 0 {
		b.origin, b.serial, b.batch = cmp.Or(d.Control.Gate.Load(), note.Sealed.Epoch), note.SealedCommits+unsealed, note.Sealed.Next
	} else if note.Ahead.Epoch != 0 {
		b.origin, b.serial, b.batch = note.Ahead.Epoch, note.Ahead.Serial, note.Sealed.Next
		if b.serial == note.Sealed.Serial {
			b.batch--
		}
	} else if note.Sealed.Next > 0 {
		b.origin, b.serial, b.batch = note.Sealed.Origin, note.Sealed.Serial, note.Sealed.Next-1
	}
	b.batch = min(b.batch, note.Shipped.Next) // a failover may ship all the rest as one
	return b
}

// bookmarkPoll is how often a follower polls while somebody waits for a bookmark.
const bookmarkPoll = 100 * time.Millisecond

// reach waits until this node's file holds the bookmark's commit.
func (d *Database) reach(ctx context.Context, b bookmark) error {
	var nextPoll time.Duration
	return d.await(ctx, bookmarkPoll, func() (bool, error) {
		note := d.note()
		at := note.Sealed
		switch {
		case b.origin == 0:
			return true, nil
		case note.ID != "" && databaseTag(note.ID) != b.database:
			return false, errors.New("the bookmark is from another database")
		case d.Control.Gate.Load() == b.origin && d.Control.Commits.Load() >= b.serial:
			return true, nil
		case at.Origin == b.origin && at.Serial >= b.serial && at.Next > b.batch:
			return true, nil
		case note.Ahead.Epoch == b.origin && note.Ahead.Serial >= b.serial:
			return true, nil
		case at.Origin > b.origin:
			return d.survived(ctx, b, at.Next)
		}
		if nextPoll == 0 && note.Source != "" {
			nextPoll = now() + bookmarkPoll // the stream is faster
		}
		if now() >= nextPoll {
			nextPoll = now() + bookmarkPoll
			d.Control.PollNow.Store(true)
			d.node.work.Notify()
		}
		return false, nil
	})
}

// survived looks in the log for the commit of an epoch that has ended before end.
func (d *Database) survived(ctx context.Context, b bookmark, end batch.Number) (bool, error) {
	for n := b.batch; n < end; n++ {
		info, err := d.log.Stat(ctx, n)
		switch {
		case errors.Is(err, store.ErrNotFound) || errors.Is(err, ltxlog.ErrExpired):
			return false, errors.New("the bookmark is too old to check: take a new one")
		case err != nil:
			return false, nil // try again
		case info.Origin == b.origin && info.Serial >= b.serial:
			return true, nil
		case info.Origin > b.origin:
			return false, ErrLost
		}
	}
	return false, ErrLost
}
