// Package client runs SQL on a cluster of `walrust serve` nodes, which it finds
// through the bucket. It links no SQLite and needs no cgo.
//
//	c, err := client.Open("s3://bucket/prefix", client.Options{})
//	...
//	_, err = c.Exec(ctx, "UPDATE counter SET n = n + ?", 1)
//
// Writes go to the leader and run exactly once, through timeouts and failovers.
// Reads go to a follower if there is one, and see the client's own writes.
//
// The package also registers the database/sql driver "walrust", which adds
// transactions. Its data source is the replica URL, with name and token as
// further parameters.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/config"
	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
)

// Options may all be left zero.
type Options struct {
	// Name is the database's name in the bucket. The default is the first file
	// that the nodes serve.
	Name string
	// Token is the bearer token. The default is $WALRUST_TOKEN.
	Token string
	// TLS is for nodes whose address is https.
	TLS *tls.Config
	// Patience is how long a call goes on starting new attempts, as through a failover. The
	// default is 30 seconds.
	Patience time.Duration
}

// Result is what a statement returned. A value is nil, an int64, a float64, a
// string or a []byte.
type Result struct {
	Columns      []string
	Rows         [][]any
	RowsAffected int64
	LastInsertID int64

	types []string // the columns' declared types
}

// Error is a node's refusal of a statement or a request.
type Error struct {
	// Code is SQLite's, such as SQLITE_CONSTRAINT, or one of those in docs/serve.md.
	Code    string
	Message string
}

func (e *Error) Error() string { return e.Code + ": " + e.Message }

// ErrOutcomeUnknown says that the context ended, or Options.Patience ran out, before the
// client learned what became of a call. If the call writes, it ran once or not at all.
var ErrOutcomeUnknown = errors.New("outcome unknown")

// Client is safe for concurrent use.
type Client struct {
	options   Options
	cluster   *cluster
	transport *http.Transport
	ids       requestIDs
	written   route.Latest // the bookmark of this client's last write
}

// Open returns a client for the nodes under a replica URL. It needs to read the
// bucket, with credentials as in the AWS CLI, but does not do so until the first call.
func Open(replica string, options Options) (*Client, error) {
	options.Token = strings.TrimSpace(cmp.Or(options.Token, os.Getenv("WALRUST_TOKEN")))
	if err := access.CheckToken(options.Token); err != nil {
		return nil, err
	}
	where, err := config.Locate(replica, "", "", os.Getenv)
	if err != nil {
		return nil, err
	}
	bucket, err := where.Open(context.Background())
	if err != nil {
		return nil, err
	}
	options.Patience = cmp.Or(options.Patience, route.DefaultLeaderWait)
	return &Client{options: options, cluster: newCluster(bucket), transport: route.NewTransport(options.TLS)}, nil
}

// Close ends the client's background work. Calls made afterwards fail.
func (c *Client) Close() error {
	c.cluster.close()
	c.transport.CloseIdleConnections()
	return nil
}

// DB returns a database/sql handle on the client. Closing it leaves the client open.
func (c *Client) DB() *sql.DB { return sql.OpenDB(connector{c}) }

// Exec runs a statement on the leader. With no arguments it can run a script, and
// then returns an empty Result. Arguments are as in database/sql, with sql.Named
// for names.
func (c *Client) Exec(ctx context.Context, query string, args ...any) (Result, error) {
	return c.run(ctx, query, args, true)
}

// Query is Exec on a follower. A statement that turns out to write moves to the leader.
func (c *Client) Query(ctx context.Context, query string, args ...any) (Result, error) {
	return c.run(ctx, query, args, false)
}

var closeStream = hrana.Request{Type: hrana.Close}

func (c *Client) run(ctx context.Context, query string, args []any, onLeader bool) (Result, error) {
	stmt, err := statement(query, args)
	if err != nil {
		return Result{}, err
	}
	results, err := c.runOnce(ctx, "", hrana.Request{Type: hrana.Execute, Stmt: &stmt}, onLeader)
	if isScript(err, args) && onLeader {
		_, err = c.runOnce(ctx, "", hrana.Request{Type: hrana.Sequence, Text: stmt.Text}, true)
		return Result{}, err
	}
	if err != nil {
		return Result{}, err
	}
	if keyword := hrana.Keyword(query); keyword == "BEGIN" || keyword == "SAVEPOINT" {
		return Result{}, fmt.Errorf("%s would end with this call: use BeginTx on the client's DB", keyword)
	}
	var wire hrana.StmtResult
	err = decode(results, &wire)
	return newResult(wire), err
}

// isScript reports whether a node refused a text, without running it, for not being exactly
// one statement. Such a text can be sent again as a Hrana sequence, which takes no arguments.
func isScript(err error, args []any) bool {
	refused, ok := errors.AsType[*Error](err)
	return ok && len(args) == 0 && (refused.Code == refusal.ManyStatements || refused.Code == refusal.NoStatement)
}

// runOnce runs one request exactly once, and closes its stream.
func (c *Client) runOnce(ctx context.Context, baton string, request hrana.Request, onLeader bool) (hrana.Result, error) {
	id := c.ids.next()
	defer c.ids.done(id)
	reply, _, err := c.send(ctx, hrana.Pipeline{Baton: baton, Requests: []hrana.Request{request, closeStream}}, id, onLeader)
	if err != nil {
		return hrana.Result{}, err
	}
	return reply.Results[0], publicError(reply.Results[0].Error)
}

func publicError(e *refusal.Error) error {
	if e == nil {
		return nil
	}
	return &Error{Code: e.Code, Message: e.Message}
}
