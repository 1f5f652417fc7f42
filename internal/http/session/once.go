package session

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/sqlite"
)

const (
	// requestsTable has a row for each client: its latest request, and that request's result.
	// The result is the last column, so that a sweep does not read it.
	requestsTable       = "_walrust_requests"
	createRequestsTable = `CREATE TABLE IF NOT EXISTS main.` + requestsTable + `(client TEXT PRIMARY KEY, sequence INTEGER NOT NULL,
 used_at INTEGER NOT NULL, replays INTEGER NOT NULL, digest BLOB NOT NULL, result TEXT NOT NULL) WITHOUT ROWID`

	requestRetention = 24 * time.Hour
	sweepInterval    = time.Minute

	callerSavepoint = "_walrust_request"
)

// ID names a request. A client has one in progress at a time, and numbers them in
// rising order.
type ID struct {
	Client   string
	Sequence int64
}

// once is one attempt at a request that has an ID, and so must run exactly once.
type once struct {
	*Session
	ID
	count  int    // of the Hrana requests in its pipeline
	digest []byte // of those requests, to tell a retry from a reused sequence number
}

func (s *Session) once(id ID, requests []hrana.Request) (once, error) {
	encoded, err := hrana.Marshal(requests)
	digest := sha256.Sum256(encoded)
	return once{s, id, len(requests), digest[:]}, err
}

// RunOnce is Run in one transaction that also stores the results in requestsTable. If they are
// stored already, it returns them and runs nothing. It returns results only after a commit
// that holds or follows their row, so they are as durable as any commit.
func (s *Session) RunOnce(ctx context.Context, id ID, requests []hrana.Request) (Outcome, error) {
	if plainVacuum(soleStatement(requests)) { // VACUUM cannot run in a transaction, and is harmless to repeat
		return s.Run(ctx, requests)
	}
	o, err := s.once(id, requests)
	if err != nil {
		return Outcome{}, err
	}
	if results, err := o.begin(); results != nil || err != nil {
		return o.end(results, err)
	}
	r := &run{Session: s, inServerTx: true}
	// A caller that has hung up will ask again, and should not find "interrupted" as the
	// stored result.
	results := r.all(context.WithoutCancel(ctx), requests)
	switch {
	case r.haltReason != nil:
		return o.fail(r.haltReason)
	case r.inCallerTx:
		if err := s.exec("ROLLBACK TO " + callerSavepoint); err != nil {
			return o.end(nil, err)
		}
		if succeeded(results) {
			return o.fail(refusal.Errorf(refusal.TransactionLost, "the request left its transaction open, and was rolled back: end it with COMMIT"))
		}
	}
	return o.commit(results)
}

func succeeded(results []hrana.Result) bool {
	for _, result := range results {
		if result.Error != nil {
			return false
		}
	}
	return true
}

// CommitOnce commits the caller's open transaction together with its row in requestsTable. If
// the session has no transaction open, CommitOnce finds out what became of an earlier attempt,
// and makes sure that an attempt which has not committed never will.
func (s *Session) CommitOnce(id ID, requests []hrana.Request) (Outcome, error) {
	o, err := s.once(id, requests)
	if err != nil {
		return Outcome{}, err
	}
	open := s.InTransaction()
	if open {
		if err := s.exec(createRequestsTable); err == nil {
			if rows, err := o.lookUp(); err == nil && len(rows) == 0 {
				return o.commit([]hrana.Result{hrana.Succeeded(hrana.Execute, emptyResult())})
			}
		}
	}
	outcome, err := o.fail(refusal.Errorf(refusal.TransactionLost,
		"the transaction was rolled back, by a failover, a timeout or an error: run it again"))
	// All COMMITs have the same digest. This transaction was still open, so a stored success
	// belongs to another transaction.
	if open && err == nil && succeeded(outcome.Results) {
		return Outcome{}, refusal.Errorf(refusal.SequenceReused, "this client's request %d committed another transaction, "+
			"and this one was rolled back: give each request a higher number", id.Sequence)
	}
	return outcome, err
}

// lookUp returns the client's row, if it is of this request or a later one.
func (o once) lookUp() ([][]any, error) {
	return o.query("SELECT sequence, digest, result FROM main."+requestsTable+" WHERE client = ? AND sequence >= ?", o.Client, o.Sequence)
}

// begin takes the write lock, which only a leader grants. If the request has already run,
// begin commits and returns the stored results.
func (o once) begin() (results []hrana.Result, err error) {
	for _, sql := range []string{"BEGIN IMMEDIATE", createRequestsTable} {
		if err := o.exec(sql); err != nil {
			return nil, err
		}
	}
	rows, err := o.lookUp()
	if err != nil || len(rows) == 0 {
		return nil, err
	}
	digest, _ := rows[0][1].([]byte)
	stored, _ := rows[0][2].(string)
	switch {
	case rows[0][0] != o.Sequence:
		return nil, refusal.Errorf(refusal.SequenceReused, "this client has gone on to request %v, so request %d is not run and "+
			"its result is forgotten: give each client one request at a time", rows[0][0], o.Sequence)
	case !bytes.Equal(digest, o.digest):
		return nil, refusal.Errorf(refusal.SequenceReused, "this client's request %d was a different one: give each request a higher number", o.Sequence)
	}
	if err := json.Unmarshal([]byte(stored), &results); err != nil || len(results) != o.count {
		return nil, fmt.Errorf("the record of client %s in %s is damaged", o.Client, requestsTable)
	}
	// The row may come from a commit whose outcome was unknown, and be only in this node's
	// file. So write and commit again: a new commit is acknowledged only with all those before
	// it.
	if err := o.exec("UPDATE main."+requestsTable+" SET replays = replays + 1, used_at = ? WHERE client = ?", time.Now().Unix(), o.Client); err != nil {
		return nil, err
	}
	return results, o.exec("COMMIT")
}

// commit stores results and commits the open transaction.
func (o once) commit(results []hrana.Result) (Outcome, error) {
	err := o.storeAndCommit(results)
	if sqlite.CodeOf(err).Primary() == sqlite.Constraint { // a deferred foreign key
		return o.fail(refusal.Errorf(sqlite.Constraint.String(), "%v", err))
	}
	return o.end(results, err)
}

// fail rolls the request back and stores its failure. Otherwise a copy of the request that is
// still on its way could succeed after the caller had been told that it failed.
func (o once) fail(failure *refusal.Error) (Outcome, error) {
	if err := o.rollBack(); err != nil {
		return o.end(nil, err)
	}
	if results, err := o.begin(); results != nil || err != nil {
		return o.end(results, err)
	}
	results := make([]hrana.Result, o.count)
	for i := range results {
		results[i] = hrana.Failed(failure)
	}
	return o.end(results, o.storeAndCommit(results))
}

func (o once) storeAndCommit(results []hrana.Result) error {
	encoded, err := hrana.Marshal(results)
	if err != nil {
		return err
	}
	now := time.Now()
	if now.Sub(time.Unix(o.pool.sweptAt.Load(), 0)).Abs() > sweepInterval {
		o.pool.sweptAt.Store(now.Unix())
		if err := o.exec("DELETE FROM main."+requestsTable+" WHERE used_at < ?", now.Add(-requestRetention).Unix()); err != nil {
			return err
		}
	}
	err = o.exec("REPLACE INTO main."+requestsTable+" VALUES (?, ?, ?, 0, ?, ?)", o.Client, o.Sequence, now.Unix(), o.digest, string(encoded))
	if err != nil {
		return err
	}
	return o.exec("COMMIT")
}

// end leaves no transaction open, and turns err into a refusal that says whether a retry is
// safe.
func (o once) end(results []hrana.Result, err error) (Outcome, error) {
	o.resetFlags()
	if err == nil {
		return Outcome{Results: results, Committed: true}, nil
	}
	_ = o.rollBack() // Release tries again, and else closes the connection
	switch code := sqlite.CodeOf(err); {
	case refusal.Code(err) != "":
		return Outcome{}, err
	case code == sqlite.ReadOnly:
		return Outcome{}, errNotLeader
	case code.Primary() == sqlite.Busy || code == sqlite.IOErrRdlock:
		return Outcome{}, refusal.Errorf(refusal.Unavailable, "nothing was written, so try again: %v", err)
	}
	return Outcome{}, refusal.Errorf(refusal.OutcomeUnknown,
		"the commit could not be confirmed (%v): send the same request again to learn its outcome", err)
}

// emulateTransaction carries out the caller's BEGIN, COMMIT and ROLLBACK as a savepoint inside
// the server's transaction, and refuses what would not work there.
func (r *run) emulateTransaction(found facts) (handled bool, err error) {
	refuse := func(message string) (bool, error) { return true, refusal.Errorf("SQLITE_ERROR", "%s", message) }
	switch {
	case found.pragma == "foreign_keys" && found.effect == setsConnection && !slices.Contains([]string{"on", "1", "true", "yes"}, found.value):
		return refuse("foreign_keys cannot be turned off in a request that runs exactly once, which is a transaction: use defer_foreign_keys")
	case found.savepoint && !r.inCallerTx:
		return refuse("a request that runs exactly once needs a BEGIN before its savepoints")
	case found.transaction == "":
		return false, nil
	case found.transaction == "BEGIN" && r.inCallerTx:
		return refuse("cannot start a transaction within a transaction")
	case found.transaction == "BEGIN":
		err = r.exec("SAVEPOINT " + callerSavepoint)
		r.inCallerTx = err == nil
		return true, err
	case !r.inCallerTx:
		return refuse("no transaction is active")
	case found.transaction == "ROLLBACK":
		if err := r.exec("ROLLBACK TO " + callerSavepoint); err != nil {
			return true, err
		}
	}
	err = r.exec("RELEASE " + callerSavepoint)
	r.inCallerTx = err != nil
	return true, err
}
