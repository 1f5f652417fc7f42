// Package remote reads a database straight from its log, a few pages at a time.
//
// A state is the chain of LTX files that a restore would apply, and a page comes from
// the newest file that holds it. The end of each file says where its pages are:
//
//	header | frame ... | 6 zero bytes | entry ... | 0 | length | trailer
//	frame  = page number (4) | flags (2) | size (4) | LZ4 block
//	entry  = page number | offset of the frame | size of the frame, as varints
//	length = of the entries and the zero (8)
//
// The entries ascend, so a lookup searches them by ranged reads too, and no index is
// ever held whole.
//
// Conn is the database file behind the walrust-remote VFS (package cext) and package
// vfs/remote. Walk steps through the log for the change feed.
//
// Locks: source.checking is held during requests, and cache.mu may be taken under it.
// sources.mu is never held together with either.
package remote

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/sys/report"
	"github.com/walrust-go/walrust/restore"
)

// Conn is the database file of one SQLite connection. It serves one call at a time,
// each within the read timeout, and reports its own failures once it is open.
type Conn struct {
	// Quiet leaves it to the caller to report the errors that the methods return.
	Quiet bool

	options config.Remote
	source  *source
	past    bool // the options name a point, so the state never changes
	state   *state
	header  header
	ahead   readAhead
	page    []byte // a buffer for Fill
	traffic traffic
	failure error // since the last transaction began
}

// Open finds the state that options ask for.
func Open(options config.Remote) (*Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), options.ReadTimeout)
	defer cancel()
	s, err := acquire(ctx, sourceKey{options.Replica, options.Name, options.CacheBytes})
	if err != nil {
		return nil, err
	}
	c, err := connect(s, options)
	if err != nil {
		s.release()
		return nil, fmt.Errorf("read %s/%s: %w", options.Replica, options.Name, err)
	}
	return c, nil
}

func connect(s *source, options config.Remote) (c *Conn, err error) {
	goal := restore.Goal{TXID: options.TXID, Strict: true}
	if options.Timestamp != "" {
		if goal.Time, err = config.ParseTime(options.Timestamp, s.clock.Now()); err != nil {
			return nil, fmt.Errorf("the timestamp option: %w", err)
		}
	}
	c = &Conn{options: options, source: s, past: options.TXID != 0 || options.Timestamp != ""}
	c.ahead.limitBytes = min(maxRunBytes, options.CacheBytes/8)
	if !c.past {
		return c, c.refresh(0)
	}
	return c, c.call(func(ctx context.Context) (err error) {
		c.state, err = s.plan(ctx, goal, nil)
		return err
	})
}

// Close frees the cache, if no other connection shares it.
func (c *Conn) Close() { c.source.release() }

// call runs do within the read timeout, and counts its requests as this connection's.
func (c *Conn) call(do func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.WithValue(context.Background(), trafficKey{}, &c.traffic), c.options.ReadTimeout)
	defer cancel()
	err := do(ctx)
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("gave up after read_timeout=%s: %w", c.options.ReadTimeout, err)
	}
	return err
}

// record keeps err, which may be nil, for the status, and reports it.
func (c *Conn) record(err error) error {
	c.failure = err
	if err != nil && !c.Quiet {
		report.Errorf("%v", c.Describe(err))
	}
	return err
}

// Describe adds the database's URL to an error of one of the methods. nil stays nil.
func (c *Conn) Describe(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("read %s/%s: %w", c.options.Replica, c.options.Name, err)
}

// Begin starts a transaction. The state stays as it is until the next Begin.
func (c *Conn) Begin() error { return c.record(c.refresh(c.options.PollInterval)) }

// refresh moves to a state that was the latest at most maxAge ago.
func (c *Conn) refresh(maxAge time.Duration) error {
	if c.past {
		return nil
	}
	return c.call(func(ctx context.Context) error {
		next, err := c.source.newest(ctx, maxAge)
		if err == nil {
			c.header.move(c.state, next)
			c.state = next
		}
		return err
	})
}

// Size is that of the database, in bytes.
func (c *Conn) Size() int64 { return int64(c.state.PageCount) * int64(c.state.PageSize) }

// Fill reads p from offset. It stops short, with no error, at the end of the database.
func (c *Conn) Fill(p []byte, offset int64) (n int, err error) {
	pageSize := int64(c.state.PageSize)
	if int64(len(c.page)) != pageSize {
		c.page = make([]byte, pageSize)
	}
	for n < len(p) {
		at := offset + int64(n)
		if at >= c.Size() {
			break
		}
		pgno := uint32(at/pageSize) + 1
		if err := c.call(func(ctx context.Context) error { return c.readPage(ctx, pgno) }); err != nil {
			if !c.past {
				c.source.readFailed.Store(true)
			}
			return n, c.record(fmt.Errorf("page %d: %w", pgno, err))
		}
		if pgno == 1 {
			c.header.rewrite(c.page, c.state.PageCount)
		}
		n += copy(p[n:], c.page[at%pageSize:])
	}
	return n, nil
}

// readPage fills c.page. After a failure it builds the same state from other files.
func (c *Conn) readPage(ctx context.Context, pgno uint32) error {
	err := c.state.read(ctx, pgno, c.page, &c.ahead)
	if err == nil {
		return nil
	}
	return retry(ctx, c.source.cache, err, func(a attempt) error {
		same, err := c.source.replan(ctx, c.state, a)
		if err != nil {
			return err
		}
		c.state = same
		return same.read(ctx, pgno, c.page, &c.ahead)
	})
}
