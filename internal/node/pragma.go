package node

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/election"
	"github.com/walrust-go/walrust/internal/report"
)

// ErrNotOurs says that SQLite should run a pragma itself.
var ErrNotOurs = errors.New("not a walrust pragma")

// Pragma answers PRAGMA name=argument. inWAL says that the connection has the WAL open.
func (c *Conn) Pragma(name, argument string, inWAL bool) (string, error) {
	name = strings.ToLower(name)
	if name == "journal_mode" || name == "locking_mode" {
		return c.keepMode(name, strings.ToLower(argument), inWAL)
	}
	if argument != "" && name != "walrust_wait" {
		return "", fmt.Errorf("PRAGMA %s takes no value; options go in the URI", name)
	}
	ctx, cancel := c.timeout()
	defer cancel()
	switch name {
	case "walrust_status":
		data, err := json.Marshal(c.status())
		return string(data), err
	case "walrust_role":
		return c.role(), nil
	case "walrust_sync":
		err := c.sync(ctx)
		return strconv.FormatUint(c.note().Shipped.TXID(), 10), err
	case "walrust_bookmark":
		return c.bookmark().String(), nil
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
		if _, err := election.Promote(ctx, n.store, cmp.Or(n.note().Node, n.id), false); err != nil {
			return false, err
		}
		c.Lease.Look.Asked.Add(1)
		n.election.Ring()
		return false, nil
	})
}
