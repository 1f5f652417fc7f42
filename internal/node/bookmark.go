package node

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/replication/bookmark"
	"github.com/walrust-go/walrust/internal/store"
)

// currentBookmark names the last commit that the file shows.
func currentBookmark(db *local.Database) bookmark.Bookmark {
	status := db.Status()
	sealed, unsealed := status.Sealed, db.UnsealedCommits(status)
	b := bookmark.Bookmark{Database: bookmark.DatabaseTag(status.ID)}
	var in batch.Number
	switch {
	case unsealed > 0: // a leader's latest commits
		b.Epoch, b.Serial, in = cmp.Or(db.Control.FencedEpoch.Load(), sealed.Epoch), status.SealedCommits+unsealed, sealed.Next
	case status.Ahead.Epoch != 0: // a follower's, from a stream
		b.Epoch, b.Serial, in = status.Ahead.Epoch, status.Ahead.Serial, sealed.Next
		if b.Serial == sealed.Serial {
			in--
		}
	case sealed.Next > 0:
		b.Epoch, b.Serial, in = sealed.Origin, sealed.Serial, sealed.Next-1
	}
	b.Batch = uint64(min(in, status.Shipped.Next)) // a failover may ship all unshipped batches as one
	return b
}

// bookmarkPoll is how often a follower polls while somebody waits for a bookmark.
const bookmarkPoll = 100 * time.Millisecond

// awaitBookmark waits until the file holds the bookmark's commit.
func awaitBookmark(ctx context.Context, db *local.Database, log *ltxlog.Log, b bookmark.Bookmark) error {
	var nextPoll time.Duration
	return db.Await(ctx, bookmarkPoll, func() (bool, error) {
		status := db.Status()
		sealed := status.Sealed
		switch {
		case b.Epoch == 0:
			return true, nil
		case status.ID != "" && bookmark.DatabaseTag(status.ID) != b.Database:
			return false, errors.New("the bookmark is from another database")
		case db.Control.FencedEpoch.Load() == b.Epoch && db.Control.Commits.Load() >= b.Serial:
			return true, nil
		case sealed.Origin == b.Epoch && sealed.Serial >= b.Serial && sealed.Next > batch.Number(b.Batch):
			return true, nil
		case status.Ahead.Epoch == b.Epoch && status.Ahead.Serial >= b.Serial:
			return true, nil
		case sealed.Origin > b.Epoch:
			return findInLog(ctx, log, b, sealed.Next)
		}
		if nextPoll == 0 && status.Source != "" {
			nextPoll = local.Now() + bookmarkPoll // the stream is likely to be faster than a poll
		}
		if local.Now() >= nextPoll {
			nextPoll = local.Now() + bookmarkPoll
			db.RequestPoll()
		}
		return false, nil
	})
}

// findInLog looks for the commit of an epoch that has ended, in the batches before end.
// If the bucket fails, it returns false and no error, for the caller to try again.
func findInLog(ctx context.Context, log *ltxlog.Log, b bookmark.Bookmark, end batch.Number) (found bool, err error) {
	for n := batch.Number(b.Batch); n < end; n++ {
		info, err := log.Stat(ctx, n)
		switch {
		case errors.Is(err, store.ErrNotFound) || errors.Is(err, ltxlog.ErrExpired):
			return false, errors.New("the bookmark is too old to check: take a new one")
		case err != nil:
			return false, nil
		case info.Origin == b.Epoch && info.Serial >= b.Serial:
			return true, nil
		case info.Origin > b.Epoch:
			return false, ErrLost
		}
	}
	return false, ErrLost
}
