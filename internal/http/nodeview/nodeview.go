// Package nodeview reads, through a database's pragmas, what routing needs to know: who leads,
// and whether this node shows a given write. The SQL server, the gateway and the proxy call
// it.
//
// Each of a View's two connections has a mutex, and the two are never held together.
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
	// waitSliceTimeout bounds one PRAGMA walrust_wait, which cannot be interrupted.
	waitSliceTimeout = "50ms"
	// behindMemory is how long after a wait has timed out that Reach does not wait again.
	behindMemory = time.Second
)

// View is one database on this node. It is safe for concurrent use. It has connections of its
// own, so it never waits for the application's.
type View struct {
	Name string // of the database in the bucket
	Node string // this node's id

	queries  connection                // for every pragma but walrust_wait
	waits    connection                // for walrust_wait, so that a wait does not hold up the other pragmas
	behindAt atomic.Pointer[time.Time] // when a wait in Reach last timed out
}

type connection struct {
	sync.Mutex              // guards conn
	conn       *sqlite.Conn // nil once closed
}

var errClosed = errors.New("the database has been closed")

// pragma returns the first value of a pragma's result. The caller holds the mutex.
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
	v.queries.conn, err = sqlite.Open(uri, false)
	if err == nil {
		v.waits.conn, err = sqlite.Open(withShortCommitTimeout(uri), false)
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

func withShortCommitTimeout(uri string) string {
	path, query, _ := strings.Cut(uri, "?")
	params := slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool {
		name, _, _ := strings.Cut(param, "=")
		return strings.EqualFold(strings.ReplaceAll(name, "-", "_"), "commit_timeout")
	})
	return path + "?" + strings.Join(append(params, "commit_timeout="+waitSliceTimeout), "&")
}

// Close closes the connections. The last close flushes, so the connection with the short
// commit_timeout goes first.
func (v *View) Close() {
	for _, c := range []*connection{&v.waits, &v.queries} {
		c.Lock()
		if c.conn != nil {
			c.conn.Close()
			c.conn = nil
		}
		c.Unlock()
	}
}

func (v *View) query(pragma string) (string, error) {
	v.queries.Lock()
	defer v.queries.Unlock()
	return v.queries.pragma(pragma)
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
	text, err := v.query("walrust_status")
	if err == nil {
		err = json.Unmarshal([]byte(text), &s)
	}
	return s, err
}

// Leading reports whether this node takes writes.
func (v *View) Leading() bool {
	role, _ := v.query("walrust_role") // a node that cannot say does not lead
	return role == "leader"
}

// LeadsFor is Leading for a caller who holds bookmark, which may be empty. A bookmark of a
// later epoch proves that this node has been replaced, even if it does not know that yet.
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

// Leader returns the leader's address. deposed reports whether the lease has since passed to
// another claim.
func (v *View) Leader() (address *url.URL, deposed func() bool, err error) {
	atCall, err := v.status()
	if err != nil {
		return nil, nil, err
	}
	if address, err = atCall.leaderAddress(); err != nil {
		return nil, nil, err
	}
	return address, func() bool {
		now, err := v.status()
		return err != nil || now.Session != atCall.Session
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
	bookmark, _ := v.query("walrust_bookmark")
	return bookmark
}

// Abdicate hands the lease on, if this node has it.
func (v *View) Abdicate() error {
	if !v.Leading() {
		return nil
	}
	_, err := v.query("walrust_abdicate")
	return err
}

// Reach reports whether this node shows the write behind bookmark, and waits up to timeout for
// that. A bookmark that no wait can satisfy, because it is malformed, from another database or
// lost in a failover, counts as reached.
func (v *View) Reach(ctx context.Context, bookmark string, timeout time.Duration) bool {
	if !route.WellFormed(bookmark) {
		return true
	}
	for wait := route.NewWait(timeout); ; {
		// Comparing first spares the requests to the bucket by which walrust_wait
		// would check a bookmark of an earlier epoch.
		if v.LeadsFor(bookmark) || route.Covers(v.Bookmark(), bookmark) {
			return true
		}
		if at := v.behindAt.Load(); at != nil && time.Since(*at) < behindMemory {
			return false
		}
		// One waiting request is enough to make the node poll at once.
		if v.waits.TryLock() {
			_, err := v.waits.pragma("walrust_wait='" + bookmark + "'")
			v.waits.Unlock()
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
