package client

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
)

// rollbackTimeout is short because the node rolls back an idle stream by itself.
const rollbackTimeout = 2 * time.Second

// transaction is a stream on one node. It does not survive that node, but its
// COMMIT runs exactly once, so the caller learns whether it committed.
type transaction struct {
	conn     *conn
	ctx      context.Context // of BeginTx; it bounds the COMMIT, to which database/sql gives no context
	readOnly bool
	node     node
	baton    string
	// ended is why no more statements can be sent.
	ended error
}

func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	// SQLite is serializable, which meets any level. Taking the lock now spares the
	// caller a SQLITE_BUSY halfway.
	begin := "BEGIN IMMEDIATE"
	if options.ReadOnly {
		begin = "BEGIN TRANSACTION READONLY"
	}
	reply, at, err := c.client.send(ctx, hrana.Pipeline{Requests: []hrana.Request{hrana.Statement(begin)}}, nil, !options.ReadOnly)
	if err != nil {
		return nil, err
	}
	if err := publicError(reply.Results[0].Error); err != nil {
		return nil, err
	}
	if reply.Baton == nil {
		return nil, transactionLost("the node closed its stream")
	}
	c.tx = &transaction{conn: c, ctx: ctx, readOnly: options.ReadOnly, node: at, baton: *reply.Baton}
	return c.tx, nil
}

func transactionLost(cause any) error {
	return &Error{Code: refusal.TransactionLost, Message: fmt.Sprintf("the transaction was rolled back, so run it again: %v", cause)}
}

func (t *transaction) run(ctx context.Context, query string, args []any, exec bool) (Result, error) {
	stmt, err := statement(query, args)
	if err != nil {
		return Result{}, err
	}
	if keyword := hrana.Keyword(query); keyword == "COMMIT" || keyword == "END" {
		return Result{}, errors.New("end a transaction with its Commit method, which runs exactly once")
	}
	result, err := t.send(ctx, hrana.Request{Type: hrana.Execute, Stmt: &stmt})
	if isScript(err, args) && exec {
		_, err = t.send(ctx, hrana.Request{Type: hrana.Sequence, Text: stmt.Text})
		return Result{}, err
	}
	var wire hrana.StmtResult
	if err == nil {
		err = decode(result, &wire)
	}
	return newResult(wire), err
}

func (t *transaction) send(ctx context.Context, request hrana.Request) (hrana.Result, error) {
	if t.ended != nil {
		return hrana.Result{}, t.ended
	}
	pipeline := hrana.Pipeline{Baton: t.baton, Requests: []hrana.Request{request, {Type: hrana.GetAutocommit}}}
	reply, err := t.conn.client.post(ctx, t.node, pipeline, nil)
	// Running the transaction again would meet the same refusal.
	if known, ok := errors.AsType[*refusal.Error](err); ok && (known.Code == refusal.BodyTooLarge || known.Code == refusal.BadRequest) {
		t.ended = publicError(known)
		return hrana.Result{}, t.ended
	}
	if err != nil || reply.Baton == nil {
		t.ended = errors.Join(ctx.Err(), transactionLost(err))
		return hrana.Result{}, t.ended
	}
	t.baton, err = *reply.Baton, publicError(reply.Results[0].Error)
	// If the transaction has ended, further statements would run outside any transaction.
	switch {
	case reply.Results[1].InTransaction():
	case err == nil || request.Type == hrana.Sequence:
		t.ended = errors.New("the transaction has ended in one of its own statements")
	default:
		t.ended = transactionLost(err)
	}
	return reply.Results[0], err
}

func (t *transaction) Commit() error {
	if t.readOnly || t.ended != nil {
		return errors.Join(t.ended, t.Rollback())
	}
	t.conn.tx = nil
	_, err := t.conn.client.runOnce(t.ctx, t.baton, hrana.Statement("COMMIT"), true)
	return err
}

// Rollback cannot fail: without a COMMIT, the node rolls back sooner or later.
func (t *transaction) Rollback() error {
	t.conn.tx = nil
	ctx, cancel := context.WithTimeout(context.Background(), rollbackTimeout)
	defer cancel()
	_, _ = t.conn.client.post(ctx, t.node, hrana.Pipeline{Baton: t.baton, Requests: []hrana.Request{closeStream}}, nil)
	return nil
}
