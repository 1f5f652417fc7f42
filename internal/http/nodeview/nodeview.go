// Package nodeview asks a database's pragmas what routing needs to know: who
// leads, and whether this node shows a given write.
package nodeview

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/http/sqlite"
	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// waitSlice bounds one walrust_wait, which cannot be interrupted.
	waitSlice = "50ms"
	// behindFor is how long after a wait in vain the next ones are not tried.
	behindFor = time.Second
)

// View is safe for concurrent use. It has connections of its own, so it never
// waits for the application's.
type View struct {
	Name string // of the database in the bucket
	Node string // this node's id

	asker, waiter connection
	behindAt      atomic.Pointer[time.Time]
}

type connection struct {
	sync.Mutex
	conn *sqlite.Conn // nil once closed
}

var errClosed = errors.New("the database has been closed")

// pragma needs the lock.
func (c *connection) pragma(text string) (string, error) {
	if c.conn == nil {
		return "", errClosed
	}
	rows, err := c.conn.Query("PRAGMA " + text)
	if err != nil {
		return "", err
	}
	if len(rows) == 0 {
		return "", errors.New("the database is not replicated: open it by a file: URI with vfs=walrust")
	}
	return fmt.Sprint(rows[0][0]), nil
}

// Open joins the database that uri names, and returns when the node has its role.
func Open(uri string) (_ *View, err error) {
	if !strings.HasPrefix(uri, "file:") {
		return nil, errors.New("the database must be given as a URI, such as file:app.db?vfs=walrust&replica=s3://bucket/prefix")
	}
	v := &View{}
	if v.asker.conn, err = sqlite.Open(uri, false); err == nil {
		v.waiter.conn, err = sqlite.Open(withTimeout(uri), false)
	}
	if err != nil {
		v.Close()
		if cause := report.Last(); cause != "" {
			err = fmt.Errorf("%w; walrust's last error: %s", err, cause)
		}
		return nil, err
	}
	status, err := v.status()
	if err != nil {
		v.Close()
		return nil, err
	}
	v.Name, v.Node = status.Database, status.Node
	return v, nil
}

func withTimeout(uri string) string {
	path, query, _ := strings.Cut(uri, "?")
	params := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool {
		name, _, _ := strings.Cut(param, "=")
		return strings.EqualFold(strings.ReplaceAll(name, "-", "_"), "commit_timeout")
	})
	return path + "?" + strings.Join(append(params, "commit_timeout="+waitSlice), "&")
}

// Close closes the connections. The last one flushes, so it has the full timeout.
func (v *View) Close() {
	for _, c := range []*connection{&v.waiter, &v.asker} {
		c.Lock()
		if c.conn != nil {
			c.conn.Close()
			c.conn = nil
		}
		c.Unlock()
	}
}

func (v *View) ask(pragma string) (string, error) {
	v.asker.Lock()
	defer v.asker.Unlock()
	return v.asker.pragma(pragma)
}

type status struct {
	Database string `json:"database"`
	Node     string `json:"node"`
	Role     string `json:"role"`
	Epoch    uint64 `json:"epoch"`
	Session  string `json:"session_id"`
	Leader   string `json:"leader"`
	Address  string `json:"leader_address"`
}

func (v *View) status() (s status, err error) {
	text, err := v.ask("walrust_status")
	if err == nil {
		err = json.Unmarshal([]byte(text), &s)
	}
	return s, err
}

// Leading reports whether this node takes writes.
func (v *View) Leading() bool {
	role, _ := v.ask("walrust_role") // a node that cannot say does not lead
	return role == "leader"
}

// LeadsFor is Leading for a caller who holds bookmark, which may be empty. A later
// leader's bookmark shows that this one has been replaced, though it has yet to hear.
func (v *View) LeadsFor(bookmark string) bool {
	if leading := v.Leading(); !leading || bookmark == "" {
		return leading
	}
	own := v.Bookmark()
	if route.Covers(own, bookmark) {
		return true
	}
	now, err := v.status()
	return err == nil && now.Role == "leader" && !route.PastEpoch(own, bookmark, now.Epoch)
}

// Leader returns the leader's address, and a test of whether another claim has
// since replaced its own.
func (v *View) Leader() (address *url.URL, deposed func() bool, err error) {
	then, err := v.status()
	if err != nil {
		return nil, nil, err
	}
	if address, err = then.leaderAddress(); err != nil {
		return nil, nil, err
	}
	return address, func() bool {
		now, err := v.status()
		return err != nil || now.Session != then.Session
	}, nil
}

// LeaseHolder returns the leader's node id and address.
func (v *View) LeaseHolder() (node string, address *url.URL, err error) {
	now, err := v.status()
	if err == nil {
		address, err = now.leaderAddress()
	}
	return now.Leader, address, err
}

func (s status) leaderAddress() (*url.URL, error) {
	if s.Leader == "" {
		return nil, errors.New("no node holds the lease")
	}
	address, err := route.ParseAddress(s.Address)
	if err != nil {
		return nil, fmt.Errorf("the leader is %s, and %w", s.Leader, err)
	}
	return address, nil
}

// Bookmark returns a token for what this node shows now, or "" once it is closed.
func (v *View) Bookmark() string {
	bookmark, _ := v.ask("walrust_bookmark")
	return bookmark
}

// Abdicate hands the lease on, if this node has it.
func (v *View) Abdicate() error {
	if !v.Leading() {
		return nil
	}
	_, err := v.ask("walrust_abdicate")
	return err
}

// Reach waits up to patience for this node to show the write behind bookmark. A
// bookmark that no wait can satisfy, because it is malformed, from another
// database or lost in a failover, counts as reached.
func (v *View) Reach(ctx context.Context, bookmark string, patience time.Duration) bool {
	if !route.WellFormed(bookmark) {
		return true
	}
	for wait := route.NewWait(patience); ; {
		// Comparing first spares the requests to the bucket by which walrust_wait
		// would check a bookmark of an earlier epoch.
		if v.LeadsFor(bookmark) || route.Covers(v.Bookmark(), bookmark) {
			return true
		}
		if at := v.behindAt.Load(); at != nil && time.Since(*at) < behindFor {
			return false
		}
		// One waiter is enough to make the node poll at once.
		if v.waiter.TryLock() {
			_, err := v.waiter.pragma("walrust_wait='" + bookmark + "'")
			v.waiter.Unlock()
			if sqlite.CodeOf(err) != sqlite.Busy {
				return !errors.Is(err, errClosed)
			}
		}
		if !wait.Again(ctx) {
			if ctx.Err() == nil {
				v.behindAt.Store(new(time.Now()))
			}
			return false
		}
	}
}
