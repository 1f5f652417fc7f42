package node

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// ErrNotOurs says that SQLite should run a pragma itself.
var ErrNotOurs = errors.New("not a walrust pragma")

// Circumstances is what the shim knows of a connection when it runs a pragma.
type Circumstances struct {
	InWAL bool
	// Stale says that its transaction began before this node's present epoch.
	Stale bool
	// Serial and Rewinds are the board's Commits and Rewinds at its last commit.
	Serial, Rewinds uint64
}

// lostCommit reports, once, that the connection's last commit has left the history.
func (c *Conn) lostCommit(at Circumstances) error {
	rewinds := c.Control.Rewinds.Load() - at.Rewinds
	if at.Serial <= c.told || rewinds == 0 || (rewinds == 1 && at.Serial <= c.Control.DurableAtRewind.Load()) {
		return nil
	}
	c.told = at.Serial
	return ErrLost
}

// tellRole returns the role. A connection that has heard "follower" expects no
// more of a sync than to catch up.
func (c *Conn) tellRole(at Circumstances) string {
	if c.leading() && !at.Stale {
		return "leader"
	}
	c.told = at.Serial
	return "follower"
}

// Pragma answers PRAGMA name=argument.
func (c *Conn) Pragma(name, argument string, at Circumstances) (string, error) {
	name = strings.ToLower(name)
	if name == "journal_mode" || name == "locking_mode" {
		return c.keepMode(name, strings.ToLower(argument), at.InWAL)
	}
	if argument != "" && name != "walrust_wait" {
		return "", fmt.Errorf("PRAGMA %s takes no value; options go in the URI", name)
	}
	ctx, cancel := c.timeout()
	defer cancel()
	switch name {
	case "walrust_role":
		return c.tellRole(at), nil
	case "walrust_status":
		s := c.status()
		s.Role = c.tellRole(at)
		data, err := json.Marshal(s)
		return string(data), err
	case "walrust_sync":
		if err := c.sync(ctx); err != nil {
			return "", err
		}
		err := c.lostCommit(at)
		c.told = at.Serial
		return strconv.FormatUint(c.note().Shipped.TXID(), 10), err
	case "walrust_bookmark":
		return c.bookmark().String(), c.lostCommit(at)
	case "walrust_wait":
		b, err := parseBookmark(strings.TrimSpace(argument))
		if err == nil {
			err = c.reach(ctx, b)
		}
		return strconv.FormatUint(c.status().TXID, 10), err
	case "walrust_abdicate":
		if c.detached.Load() {
			return "", errStopped
		}
		return "follower", c.node.abdicate(ctx)
	case "walrust_promote":
		return "leader", c.promote()
	}
	return "", fmt.Errorf("unknown pragma %s: walrust has walrust_status, walrust_role, walrust_sync, "+
		"walrust_bookmark, walrust_wait, walrust_promote and walrust_abdicate", name)
}

// keepMode answers a request for another journal or locking mode as SQLite does
// when it cannot comply: with the mode that stays.
func (c *Conn) keepMode(name, mode string, inWAL bool) (string, error) {
	switch {
	case name == "locking_mode" && mode == "exclusive":
		report.Errorf("%s: locking_mode stays NORMAL, because walrust reads the database beside this connection", c.Path)
		return "normal", nil
	case name == "locking_mode":
		return "", ErrNotOurs
	case mode != "" && mode != "wal":
		report.Errorf("%s: journal_mode stays WAL, because walrust replicates the WAL", c.Path)
		return "wal", nil
	case inWAL || c.note().Sealed.Next > 0 || (mode == "wal" && c.leading()):
		return "", ErrNotOurs
	}
	return "wal", nil // as it will be from its first write
}

// promote asks the leader to hand over to this node, and waits for the gate.
func (c *Conn) promote() error {
	n := c.node
	if c.stopping() {
		return errStopped
	}
	if n.options.Role == config.RoleFollower {
		return errors.New("this node has role=follower, and never leads: open it with role=auto")
	}
	// The leader learns of the request at its next renewal, or its lease runs out.
	ctx, cancel := context.WithTimeout(context.Background(), c.Options.CommitTimeout+n.options.LeaseTTL)
	defer cancel()
	var askAt time.Duration
	return c.await(ctx, standbyCheck, func() (bool, error) {
		if c.leading() || now() < askAt {
			return c.leading(), nil
		}
		askAt = now() + n.options.LeaseTTL
		if _, err := election.RequestHandover(ctx, untilStopped{n.store, c}, cmp.Or(n.note().Node, n.id), false); err != nil {
			return false, err
		}
		c.NodeControl.ReadLease.Asked.Add(1)
		n.election.Notify()
		return false, nil
	})
}

// stopping reports whether it is too late for the connection's node to take the lease.
func (c *Conn) stopping() bool { return c.detached.Load() || c.node.retiring.Load() }

// untilStopped is a store that takes no write once the connection's node is stopping.
// A stop can come while a promotion reads the lease, and the leader would then hand
// over to nobody.
type untilStopped struct {
	store.Store
	conn *Conn
}

func (s untilStopped) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	if s.conn.stopping() {
		return "", errStopped
	}
	return s.Store.Put(ctx, key, body, cond)
}
