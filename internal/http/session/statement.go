package session

import (
	"slices"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/sqlite"
)

// valueOverheadBytes is about what JSON adds to a value.
const valueOverheadBytes = 32

func emptyResult() *hrana.StmtResult {
	return &hrana.StmtResult{Cols: []hrana.Col{}, Rows: [][]hrana.Value{}}
}

// attempt compiles, checks and runs the first statement of sql. mayCommit says
// that it has committed something if no transaction is open afterwards.
func (r *run) attempt(sql string, request hrana.Stmt, script bool) (_ *hrana.StmtResult, rest string, mayCommit bool, err error) {
	r.authorizer.facts = facts{}
	if err := r.ctx.Err(); err != nil {
		return nil, "", false, err
	}
	stmt, rest, found, err := r.compile(sql, false)
	if err != nil {
		return nil, "", false, err
	}
	if stmt != nil {
		defer stmt.Close()
	}
	if !script || stmt == nil {
		if err := checkSingle(stmt, rest); err != nil {
			return nil, "", false, err
		}
	}
	writing := changes(stmt, found)
	switch {
	case r.bytesLeft < 0: // used up by the columns of earlier results that had no rows
		return nil, "", false, r.tooLarge()
	case writing && r.pool.ReadOnly:
		return nil, "", false, refusal.Errorf(sqlite.ReadOnly.String(), "this token is read-only: use the read-write token to write")
	case writing && r.readOnly:
		return nil, "", false, refusal.Errorf(sqlite.ReadOnly.String(), "this transaction is read-only: begin another to write")
	}
	if err := bind(stmt, request); err != nil {
		return nil, "", false, err
	}
	r.readOnly = r.readOnly || (r.autocommit() && beginsReadOnly(sql))
	if r.inServerTx {
		if handled, err := r.emulateTransaction(found); handled {
			return emptyResult(), rest, false, err
		}
	}

	r.wrote = r.wrote || writing
	// VACUUM attaches a scratch file and copies every table, by SQL of its own.
	r.authorizer.trusted = plainVacuum(upTo(sql, rest))
	result, err := r.step(stmt, !script, !script && (request.WantRows == nil || *request.WantRows), writing)
	r.authorizer.trusted = false
	return result, rest, writing || (r.wrote && (found.transaction == "COMMIT" || found.savepoint)), err
}

func checkSingle(stmt *sqlite.Stmt, rest string) error {
	switch {
	case stmt == nil:
		return refusal.Errorf(refusal.NoStatement, "the SQL holds no statement")
	case hrana.Keyword(rest) != "":
		return refusal.Errorf(refusal.ManyStatements, "the SQL holds more than one statement: send a batch or a sequence")
	}
	return nil
}

func bind(stmt *sqlite.Stmt, request hrana.Stmt) error {
	count := stmt.ParamCount()
	if len(request.Args) > count {
		return refusal.Errorf(refusal.BadArguments, "the statement has %d parameters, and was given %d arguments", count, len(request.Args))
	}
	values := make([]*hrana.Arg, count)
	for i := range request.Args {
		values[i] = &request.Args[i]
	}
	indexes := map[string]int{}
	for i := 0; i < count && len(request.NamedArgs) > 0; i++ {
		if name := stmt.ParamName(i); name != nil {
			indexes[*name] = i
		}
	}
	for _, arg := range request.NamedArgs {
		used := false
		for _, prefix := range []string{"", ":", "@", "$", "?"} {
			if i, ok := indexes[prefix+arg.Name]; ok {
				values[i], used = &arg.Value, true
			}
		}
		if !used {
			return refusal.Errorf(refusal.BadArguments, "the statement has no parameter named %.100q", arg.Name)
		}
	}
	// An EXPLAIN reads no parameter, and libSQL lets it go without.
	if i := slices.Index(values, nil); i >= 0 && !stmt.Explains() {
		return refusal.Errorf(refusal.BadArguments, "parameter %d of the statement's %d has no argument", i+1, count)
	}
	for i, value := range values {
		if value == nil {
			continue
		}
		if err := stmt.Bind(i, value.V); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) step(stmt *sqlite.Stmt, wantCols, wantRows, writing bool) (*hrana.StmtResult, error) {
	result, changesBefore, bytesLeftBefore := emptyResult(), r.conn.TotalChanges(), r.bytesLeft
	more, err := stmt.Step()
	if err == nil && wantCols {
		result.Cols = r.columns(stmt)
	}
	for ; more; more, err = stmt.Step() {
		if !wantRows {
			continue
		}
		row := make([]hrana.Value, len(result.Cols))
		for i := range row {
			r.bytesLeft -= valueOverheadBytes + stmt.Bytes(i)
			if r.bytesLeft < 0 {
				// Closing the statement would commit a write that has a RETURNING clause.
				r.conn.Interrupt()
				_, _ = stmt.Step()
				r.bytesLeft = bytesLeftBefore
				return nil, r.tooLarge()
			}
			row[i].V = stmt.Value(i)
		}
		result.Rows = append(result.Rows, row)
	}
	if err != nil {
		return nil, err
	}
	if r.conn.TotalChanges() != changesBefore {
		result.AffectedRows = r.conn.Changes()
	}
	if writing {
		result.LastInsertID = new(r.conn.LastInsertID())
	}
	return result, nil
}

func (r *run) columns(stmt *sqlite.Stmt) []hrana.Col {
	cols := make([]hrana.Col, stmt.ColumnCount())
	for i := range cols {
		cols[i].Name, cols[i].DeclType = stmt.Column(i)
		r.bytesLeft -= valueOverheadBytes + int64(len(cols[i].Name))
		if declared := cols[i].DeclType; declared != nil {
			r.bytesLeft -= int64(len(*declared))
		}
	}
	return cols
}

func (r *run) tooLarge() *refusal.Error {
	return refusal.Errorf(refusal.ResultTooLarge, "the results are larger than %d bytes: add a LIMIT, or raise --max-result",
		r.pool.Limits.ResultBytes)
}
