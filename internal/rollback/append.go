package rollback

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/backoff"
)

const (
	// maxAppendTries bounds how often Append races a deposed leader for the next key.
	maxAppendTries = 8
	// maxPutTries bounds how often one batch is sent without a clear answer.
	maxPutTries = 5
)

var putBackoff = backoff.Policy{First: 100 * time.Millisecond, Max: time.Second}

// ErrUnknown says that the batch may be in the log, or may yet reach it.
var ErrUnknown = errors.New("the outcome is unknown, so see `walrust log` before you try again")

// Encoder writes the batch that follows head. header lacks only the size of the database.
type Encoder func(head batch.Info, header batch.Header) (batch.Info, *io.SectionReader, error)

// Append adds one batch to the log as the fence of epoch, by the rules of any takeover. It returns
// that batch, and the head before it.
func Append(ctx context.Context, log *ltxlog.Log, epoch uint64, encode Encoder) (added, head batch.Info, err error) {
	for range maxAppendTries {
		if head, err = log.Head(ctx); err != nil {
			return added, head, fmt.Errorf("find the head of the log: %w", err)
		}
		if head.Epoch >= epoch { // fence rule 2
			return added, head, errors.New("a node has taken over meanwhile, and nothing was changed: try again")
		}
		header := batch.Header{First: head.Last + 1, Last: head.Last + 1, PageSize: head.PageSize, Pre: head.Post,
			UnixMilli: max(batch.Stamp(log.Clock.Now()), head.UnixMilli), Epoch: epoch, Origin: epoch, Fence: true}
		header.WALSalt, header.WALFrame = batch.NoWAL()
		var body *io.SectionReader
		if added, body, err = encode(head, header); err != nil {
			return added, head, err
		}
		err = put(ctx, log, added, body)
		if !errors.Is(err, store.ErrCondition) {
			return added, head, err
		}
	}
	return added, head, errors.New("the previous leader is still writing the log, and nothing was changed: try again")
}

// put returns store.ErrCondition if another batch has the key.
func put(ctx context.Context, log *ltxlog.Log, info batch.Info, body *io.SectionReader) (err error) {
	for try := range maxPutTries {
		err = log.Put(ctx, info.First, io.NewSectionReader(body, 0, body.Size())) // fence rule 3
		if err != nil {                                                           // the key may hold this very batch, by a try whose answer was lost
			winner, statErr := log.Stat(ctx, info.First)
			switch {
			case statErr == nil && winner != info:
				return store.ErrCondition
			case statErr == nil:
				err = nil
			}
		}
		if err == nil {
			err = log.Prove(ctx, info.Header) // fence rule 4: retention may have freed the key
		}
		if err == nil {
			return nil
		}
		if log.Clock.Sleep(ctx, putBackoff.Pause(try)) != nil {
			break
		}
	}
	return fmt.Errorf("%w: %w", ErrUnknown, err)
}
