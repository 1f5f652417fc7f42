package client

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/ltx/locate"
	"github.com/walrust-go/walrust/internal/query/feed"
)

// Change is one event of a database's feed.
type Change struct {
	// Type is "commits", "role", or "gap" for commits that the log no longer holds.
	// Later versions may add others.
	Type string
	// MinTXID and TXID are the ends of the range. Any event's TXID is one to resume from.
	MinTXID, TXID uint64
	Time          time.Time
	Epoch         uint64
	// Tables has every table whose rows or definition changed, and may have more.
	Tables []string
	// Leader is the node that a "role" event names, or empty if none leads.
	Leader string
}

// Latest makes Changes start at the end of the log.
const Latest uint64 = feed.Latest

// Changes follows the database from just after a TXID. It polls the bucket each
// second, and needs no node. The first event is a "role", which gives the starting
// point. Unless the loop breaks, the sequence ends with one error: the context's, or
// why the log cannot be followed.
func (c *Client) Changes(ctx context.Context, after uint64) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(c.cluster.ctx, cancel)()
		name, err := c.databaseName(ctx)
		if err == nil {
			err = feed.Follow(ctx, feed.Config{Store: c.cluster.bucket, Name: name, After: after, Poll: time.Second},
				func(e feed.Event) bool { return yield(Change(e), nil) })
		}
		if err != nil && c.cluster.ctx.Err() != nil {
			err = errClosed
		}
		if err != nil {
			yield(Change{}, err)
		}
	}
}

func (c *Client) databaseName(ctx context.Context) (string, error) {
	if c.options.Name != "" {
		return c.options.Name, config.CheckKeyPart("name", c.options.Name)
	}
	names, err := locate.Databases(ctx, c.cluster.bucket)
	if err != nil {
		return "", err
	}
	if len(names) != 1 {
		return "", fmt.Errorf("the replica has %d databases: check its URL, and name one in Options.Name", len(names))
	}
	return names[0], nil
}
