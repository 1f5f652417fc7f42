package session

import (
	"context"
	"errors"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/sqlite"
)

// Outcome is the result of a pipeline.
type Outcome struct {
	Results []hrana.Result
	// Committed says that the pipeline has, or may have, committed something.
	Committed bool
}

// run is one pipeline in progress.
type run struct {
	*Session
	ctx       context.Context
	bytesLeft int64 // of Limits.ResultBytes
	committed bool
	// refused says that the commit gate refused a write before anything had committed.
	refused bool
	// haltReason is why no more statements may run.
	haltReason *refusal.Error

	// inServerTx says that the server has opened a transaction around the pipeline. The
	// caller's own transaction is then a savepoint, and inCallerTx says that this savepoint is
	// open.
	inServerTx, inCallerTx bool
}

var errNotLeader = refusal.Errorf(refusal.NotLeader, "this node does not lead, and nothing was written")

// Run runs requests, whose stored SQL has been expanded and whose conditions have been
// checked. The only error is NOT_LEADER, after which the session has no state and the pipeline
// may run elsewhere.
func (s *Session) Run(ctx context.Context, requests []hrana.Request) (Outcome, error) {
	movable := s.Movable()
	r := &run{Session: s}
	results := r.all(ctx, requests)
	if r.refused && movable && s.rollBack() == nil {
		s.resetFlags()
		return Outcome{}, errNotLeader
	}
	return Outcome{results, r.committed}, nil
}

func (r *run) all(ctx context.Context, requests []hrana.Request) []hrana.Result {
	ctx, cancel := context.WithTimeout(ctx, r.pool.Limits.QueryTimeout)
	defer cancel()
	defer r.conn.InterruptOn(ctx)()
	r.ctx, r.bytesLeft = ctx, r.pool.Limits.ResultBytes
	results := make([]hrana.Result, len(requests))
	for i, request := range requests {
		results[i] = r.request(request)
	}
	return results
}

func (r *run) request(request hrana.Request) hrana.Result {
	var result any
	var err *refusal.Error
	switch request.Type {
	case hrana.Execute:
		result, err = r.execute(*request.Stmt)
	case hrana.RunBatch:
		result = r.batch(request.Batch.Steps)
	case hrana.Sequence:
		for sql := *request.SQL; err == nil && hrana.Keyword(sql) != ""; {
			_, sql, err = r.statement(sql, hrana.Stmt{}, true)
		}
	case hrana.Describe:
		result, err = r.describe(*request.SQL)
	case hrana.GetAutocommit:
		answer := hrana.Succeeded(request.Type, nil)
		answer.Response.Autocommit = new(r.autocommit())
		return answer
	}
	if err != nil {
		return hrana.Failed(err)
	}
	return hrana.Succeeded(request.Type, result)
}

func (r *run) autocommit() bool {
	if r.inServerTx {
		return !r.inCallerTx
	}
	return !r.InTransaction()
}

func (r *run) execute(stmt hrana.Stmt) (*hrana.StmtResult, *refusal.Error) {
	result, _, err := r.statement(*stmt.SQL, stmt, false)
	return result, err
}

func (r *run) batch(steps []hrana.Step) hrana.BatchResult {
	result := hrana.BatchResult{Results: make([]*hrana.StmtResult, len(steps)), Errors: make([]*refusal.Error, len(steps))}
	for i, step := range steps {
		if step.Condition == nil || step.Condition.Holds(result, r.autocommit()) {
			result.Results[i], result.Errors[i] = r.execute(step.Stmt)
		}
	}
	return result
}

func (r *run) describe(sql string) (*hrana.Description, *refusal.Error) {
	r.conn.RefreshSchema()
	stmt, rest, found, err := r.compile(sql, true)
	if stmt != nil {
		defer stmt.Close()
	}
	if err == nil {
		err = checkSingle(stmt, rest)
	}
	if err != nil {
		return nil, r.toRefusal(err)
	}
	d := &hrana.Description{Params: make([]hrana.Param, stmt.ParamCount()), Explain: stmt.Explains(), ReadOnly: !changes(stmt, found)}
	for i := range d.Params {
		d.Params[i].Name = stmt.ParamName(i)
	}
	d.Cols = r.columns(stmt)
	r.bytesLeft -= int64(len(d.Params)) * valueOverheadBytes
	if r.bytesLeft < 0 {
		return nil, r.tooLarge()
	}
	return d, nil
}

// statement runs the first statement of sql, and keeps track of what that did to
// the transaction.
func (r *run) statement(sql string, request hrana.Stmt, script bool) (*hrana.StmtResult, string, *refusal.Error) {
	if r.haltReason != nil {
		return nil, "", r.haltReason
	}
	wasInTransaction := r.InTransaction()
	result, rest, mayCommit, err := r.attempt(sql, request, script)
	ended := !r.InTransaction()
	refused := sqlite.CodeOf(err) == sqlite.ReadOnly && !r.pool.ReadOnly
	r.refused = r.refused || (refused && !r.committed)
	r.committed = r.committed || (mayCommit && ended && !refused)
	r.readOnly = r.readOnly && !r.autocommit()
	if err == nil {
		return result, rest, nil
	}
	failure := r.toRefusal(err)
	byServer := refused || failure.Code == refusal.QueryTimeout || failure.Code == refusal.ResultTooLarge
	if refused || (wasInTransaction && ended && (byServer || r.inServerTx)) {
		r.haltReason, r.broken = failure, true
	}
	return nil, "", failure
}

// toRefusal turns an error into the code and message that the caller gets.
func (r *run) toRefusal(err error) *refusal.Error {
	if known, ok := errors.AsType[*refusal.Error](err); ok {
		return known
	}
	switch code := sqlite.CodeOf(err); {
	case r.authorizer.refusal != "":
		return refusal.Errorf(sqlite.Auth.String(), "%s", r.authorizer.refusal)
	case code == sqlite.Interrupted || (r.ctx.Err() != nil && errors.Is(err, r.ctx.Err())):
		return refusal.Errorf(refusal.QueryTimeout, "the request ran for more than %s: do less in one request, or raise --query-timeout",
			r.pool.Limits.QueryTimeout)
	case code == sqlite.IOErrFsync:
		return refusal.Errorf(code.String(), "outcome unknown: the commit could not be confirmed, and may or may not survive; check before you repeat it")
	case code == sqlite.ReadOnly && !r.pool.ReadOnly:
		return refusal.Errorf(code.String(), "this node no longer leads, and the transaction was not written: start it again")
	case code != 0:
		return refusal.Errorf(code.String(), "%.1000s", err.Error()) // it can quote a value of any size
	}
	return refusal.Errorf(refusal.Internal, "%v", err)
}
