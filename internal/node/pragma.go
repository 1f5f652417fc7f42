package node

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/node/status"
	"github.com/walrust-go/walrust/internal/replication/bookmark"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// ErrNotOurs says that SQLite should run a pragma itself.
var ErrNotOurs = errors.New("not a walrust pragma")

// ConnState is what the shim knows of a connection when it runs a pragma.
type ConnState struct {
	InWAL bool
	// Stale says that the connection's transaction began before this node's present epoch.
	Stale bool
	// Serial and Rewinds are the control block's Commits and Rewinds at the connection's last commit.
	Serial, Rewinds uint64
}

// Pragma answers PRAGMA name=argument.
func (c *Conn) Pragma(name, argument string, state ConnState) (string, error) {
	name = strings.ToLower(name)
	if name == "journal_mode" || name == "locking_mode" {
		return c.keepMode(name, strings.ToLower(argument), state.InWAL)
	}
	if argument != "" && name != "walrust_wait" {
		return "", fmt.Errorf("PRAGMA %s takes no value; options go in the URI", name)
	}
	d := c.DB
	ctx, cancel := c.withTimeout()
	defer cancel()
	switch name {
	case "walrust_role":
		return c.reportRole(state), nil
	case "walrust_status":
		s := status.Of(d.Database)
		s.Role = c.reportRole(state)
		data, err := json.Marshal(s)
		return string(data), err
	case "walrust_sync":
		checkSoloLease(ctx, d.Database)
		if err := d.Sync(ctx); err != nil {
			return "", err
		}
		err := c.reportLostCommit(state)
		c.reportedSerial = state.Serial
		return strconv.FormatUint(d.Status().Shipped.TXID(), 10), err
	case "walrust_bookmark":
		return currentBookmark(d.Database).String(), c.reportLostCommit(state)
	case "walrust_wait":
		b, err := bookmark.Parse(strings.TrimSpace(argument))
		if err == nil {
			err = awaitBookmark(ctx, d.Database, d.log, b)
		}
		return strconv.FormatUint(status.Of(d.Database).TXID, 10), err
	case "walrust_abdicate":
		if d.Detached.Load() {
			return "", local.ErrStopped
		}
		return "follower", d.node.abdicate(ctx)
	case "walrust_promote":
		return "leader", promote(d.Database, c.options.CommitTimeout)
	}
	return "", fmt.Errorf("unknown pragma %s: walrust has walrust_status, walrust_role, walrust_sync, "+
		"walrust_bookmark, walrust_wait, walrust_promote and walrust_abdicate", name)
}

// reportLostCommit returns ErrLost, once, if the connection's last commit has left the history.
func (c *Conn) reportLostCommit(state ConnState) error {
	control := c.DB.Control
	rewinds := control.Rewinds.Load() - state.Rewinds
	survived := rewinds == 0 || (rewinds == 1 && state.Serial <= control.DurableAtRewind.Load())
	if survived || state.Serial <= c.reportedSerial {
		return nil
	}
	c.reportedSerial = state.Serial
	return ErrLost
}

// reportRole returns the role. An application that is told "follower" knows that its commits
// are in doubt, so a later sync only catches up, and does not fail for them.
func (c *Conn) reportRole(state ConnState) string {
	if c.DB.Leading() && !state.Stale {
		return "leader"
	}
	c.reportedSerial = state.Serial
	return "follower"
}

// keepMode answers a request for another journal or locking mode as SQLite does
// when it cannot comply: with the mode that stays.
func (c *Conn) keepMode(name, mode string, inWAL bool) (string, error) {
	d := c.DB
	switch {
	case name == "locking_mode" && mode == "exclusive":
		report.Errorf("%s: locking_mode stays NORMAL, because walrust reads the database beside this connection", d.Path)
		return "normal", nil
	case name == "locking_mode":
		return "", ErrNotOurs
	case mode != "" && mode != "wal":
		report.Errorf("%s: journal_mode stays WAL, because walrust replicates the WAL", d.Path)
		return "wal", nil
	case inWAL || d.Status().Sealed.Next > 0 || (mode == "wal" && d.Leading()):
		return "", ErrNotOurs
	}
	return "wal", nil // an empty file is in WAL mode from its first write
}
