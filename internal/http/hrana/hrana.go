// Package hrana holds the JSON messages of libSQL's Hrana protocol over HTTP, versions 2 and
// 3, and the headers that walrust adds to it. The SQL server and the client share it.
//
// A pipeline is a list of requests in one POST. It runs on a stream, which is like a
// connection. Each reply has a baton, a token that the next pipeline on that stream must
// bring.
//
// https://github.com/tursodatabase/libsql/blob/main/docs/HRANA_3_SPEC.md
package hrana

import (
	"bytes"
	"encoding/json"
	"net/url"

	"github.com/walrust-go/walrust/internal/http/refusal"
)

// Together these headers make a request run at most once.
const (
	ClientHeader   = "Walrust-Client"
	SequenceHeader = "Walrust-Sequence"
)

// Root returns the path under which a database is served. The empty name is a
// server's first database.
func Root(name string) string {
	if name == "" {
		return ""
	}
	return "/db/" + url.PathEscape(name)
}

// The types of Request.
const (
	Close         = "close"
	Execute       = "execute"
	RunBatch      = "batch"
	Sequence      = "sequence"
	Describe      = "describe"
	StoreSQL      = "store_sql"
	CloseSQL      = "close_sql"
	GetAutocommit = "get_autocommit"
)

// Pipeline is the body of a POST to /v3/pipeline. An empty baton opens a stream.
type Pipeline struct {
	Baton    string    `json:"baton,omitempty"`
	Requests []Request `json:"requests"`
}

// Reply answers a Pipeline. A nil baton says that the stream is closed.
type Reply struct {
	Baton   *string  `json:"baton"`
	BaseURL *string  `json:"base_url"`
	Results []Result `json:"results"`
}

// Text is SQL, given in full or by the id under which its stream stored it.
type Text struct {
	SQL *string `json:"sql,omitempty"`
	ID  *int32  `json:"sql_id,omitempty"`
}

// Request is one entry of a Pipeline.
type Request struct {
	Type string `json:"type"`
	Text
	Stmt  *Stmt  `json:"stmt,omitempty"`
	Batch *Batch `json:"batch,omitempty"`
}

// Statement returns the request that executes sql with no arguments.
func Statement(sql string) Request {
	return Request{Type: Execute, Stmt: &Stmt{Text: Text{SQL: &sql}}}
}

// Texts returns the SQL that a request names.
func (r *Request) Texts() (texts []*Text) {
	switch {
	case r.Type == Sequence || r.Type == Describe:
		texts = append(texts, &r.Text)
	case r.Type == Execute && r.Stmt != nil:
		texts = append(texts, &r.Stmt.Text)
	case r.Type == RunBatch && r.Batch != nil:
		for i := range r.Batch.Steps {
			texts = append(texts, &r.Batch.Steps[i].Stmt.Text)
		}
	}
	return texts
}

// Stmt is one statement and its arguments.
type Stmt struct {
	Text
	Args      []Arg      `json:"args,omitempty"`
	NamedArgs []NamedArg `json:"named_args,omitempty"`
	WantRows  *bool      `json:"want_rows,omitempty"`
}

// NamedArg is an argument, with or without the prefix of its parameter.
type NamedArg struct {
	Name  string `json:"name"`
	Value Arg    `json:"value"`
}

// Batch is a list of statements, each of which runs if its condition holds.
type Batch struct {
	Steps []Step `json:"steps"`
}

// Step is one entry of a Batch.
type Step struct {
	Condition *Condition `json:"condition,omitempty"`
	Stmt      Stmt       `json:"stmt"`
}

// Result answers one Request, with either a response or an error.
type Result struct {
	Type     string         `json:"type"`
	Response *Response      `json:"response,omitempty"`
	Error    *refusal.Error `json:"error,omitempty"`
}

// Response is a success. Result stays encoded, because most code only stores it or passes it
// on.
type Response struct {
	Type       string          `json:"type"`
	Result     json.RawMessage `json:"result,omitempty"`
	Autocommit *bool           `json:"is_autocommit,omitempty"`
}

// Succeeded returns the Result of a request of the given type. result may be nil.
func Succeeded(requestType string, result any) Result {
	response := &Response{Type: requestType}
	if result != nil {
		var err error
		if response.Result, err = Marshal(result); err != nil {
			return Failed(refusal.Errorf(refusal.Internal, "encode the result: %v", err))
		}
	}
	return Result{Type: "ok", Response: response}
}

// Failed returns the Result of a request that ended in err.
func Failed(err *refusal.Error) Result { return Result{Type: "error", Error: err} }

// InTransaction reads the Result of a get_autocommit request.
func (r Result) InTransaction() bool {
	return r.Response != nil && r.Response.Autocommit != nil && !*r.Response.Autocommit
}

// StmtResult is the result of an execute request, or of a step.
type StmtResult struct {
	Cols []Col     `json:"cols"`
	Rows [][]Value `json:"rows"`
	Effect
}

// Effect is what a statement changed.
type Effect struct {
	AffectedRows int64  `json:"affected_row_count"`
	LastInsertID *int64 `json:"last_insert_rowid,string"`
}

// Col describes a column of a result.
type Col struct {
	Name     string  `json:"name"`
	DeclType *string `json:"decltype"`
}

// BatchResult has an entry in each list for each step. Both are nil for a step
// that was skipped.
type BatchResult struct {
	Results []*StmtResult    `json:"step_results"`
	Errors  []*refusal.Error `json:"step_errors"`
}

// Description is the result of a describe request.
type Description struct {
	Params   []Param `json:"params"`
	Cols     []Col   `json:"cols"`
	Explain  bool    `json:"is_explain"`
	ReadOnly bool    `json:"is_readonly"`
}

// Param is a parameter of a statement. A plain "?" has no name.
type Param struct {
	Name *string `json:"name"`
}

// Marshal is json.Marshal without the escapes for HTML, which can make a text six
// times as long.
func Marshal(v any) ([]byte, error) {
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	err := enc.Encode(v)
	return bytes.TrimSuffix(out.Bytes(), []byte("\n")), err
}
