package serve

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/walrust-go/walrust/internal/http/access"
	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/http/session"
)

const (
	maxStatements  = 100_000
	maxStoredTexts = 1000
)

// call is one HTTP request, checked, and with its stored SQL expanded.
type call struct {
	level         access.Level
	authorization string
	direct        bool // it has route.DirectHeader
	relayed       bool // it has route.RelayedHeader
	bookmark      string
	id            *session.ID // nil unless it must run exactly once

	baton string
	// work is the requests that need a connection.
	work   []hrana.Request
	closes bool // the pipeline ends with close
	// asksOutcome says that the call is the COMMIT of a stream that is gone, and asks whether
	// that transaction committed.
	asksOutcome bool
}

func badRequest(format string, args ...any) error {
	return refusal.Errorf(refusal.BadRequest, format, args...)
}

func (s *Server) tooLarge() error {
	return refusal.Errorf(refusal.BodyTooLarge, "the request, with its stored SQL written out, is larger than %d bytes: "+
		"split it, or raise --max-body", s.Limits.BodyBytes)
}

func (s *Server) decode(w http.ResponseWriter, r *http.Request, into any) error {
	if r.ContentLength > s.Limits.BodyBytes {
		return s.tooLarge()
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(transferTimeout)) // not every writer has one
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, s.Limits.BodyBytes))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return s.tooLarge()
	}
	if err != nil {
		return refusal.Errorf(refusal.Unavailable, "the request did not arrive whole, and nothing was run: %v", err)
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{}) // an expiring deadline would cancel a long query
	if err := json.Unmarshal(body, into); err != nil {
		return badRequest("the body is not a Hrana request in JSON: %v", err)
	}
	return nil
}

func newCall(r *http.Request, baton string) (*call, error) {
	c := &call{level: access.Of(r), authorization: r.Header.Get("Authorization"), baton: baton,
		direct: r.Header.Get(route.DirectHeader) != "", relayed: r.Header.Get(route.RelayedHeader) != "",
		bookmark: r.Header.Get(route.BookmarkHeader)}
	if c.bookmark != "" && !route.WellFormed(c.bookmark) {
		return nil, badRequest("%s is not a bookmark: send back the one that a write returned", route.BookmarkHeader)
	}
	client, sequence := r.Header.Get(hrana.ClientHeader), r.Header.Get(hrana.SequenceHeader)
	if client == "" && sequence == "" {
		return c, nil
	}
	who, err := uuid.Parse(client)
	number, numberErr := strconv.ParseInt(sequence, 10, 64)
	if err != nil || numberErr != nil || number < 0 {
		return nil, badRequest("to run exactly once, send a UUID in %s and a rising whole number in %s", hrana.ClientHeader, hrana.SequenceHeader)
	}
	if c.level == access.Write {
		c.id = &session.ID{Client: who.String(), Sequence: number}
	}
	return c, nil
}

// storedSQL holds the texts that a stream has stored by store_sql. They stay on the node that
// the caller talks to, which expands them, so a stream can move to the leader without them.
type storedSQL struct {
	texts map[int32]string
	bytes int64
}

func (s *storedSQL) store(text hrana.Text, limit int64) error {
	if text.ID == nil || text.SQL == nil {
		return badRequest("store_sql needs both sql_id and sql")
	}
	if _, used := s.texts[*text.ID]; used {
		return badRequest("sql_id %d is in use: send close_sql first", *text.ID)
	}
	s.bytes += int64(len(*text.SQL))
	if s.bytes > limit || len(s.texts) >= maxStoredTexts {
		return badRequest("a stream can store %d texts and %d bytes: send close_sql for some", maxStoredTexts, limit)
	}
	if s.texts == nil {
		s.texts = map[int32]string{}
	}
	s.texts[*text.ID] = *text.SQL
	return nil
}

// expand replaces a sql_id by the SQL stored under it.
func (s *storedSQL) expand(text *hrana.Text) error {
	if (text.SQL == nil) == (text.ID == nil) {
		return badRequest("a statement needs either sql or sql_id")
	}
	if text.ID != nil {
		sql, ok := s.texts[*text.ID]
		if !ok {
			return badRequest("this stream has no sql_id %d: send store_sql first", *text.ID)
		}
		*text = hrana.Text{SQL: &sql}
	}
	if strings.Contains(*text.SQL, "\x00") {
		return badRequest("the SQL has a NUL, at which SQLite would stop reading: pass such text as an argument")
	}
	return nil
}

// plan checks all of requests before any runs. It carries out store_sql and close_sql, and
// puts the requests that need a connection in c.work.
func (s *Server) plan(c *call, requests []hrana.Request, stored *storedSQL) error {
	var statements int
	var bytes int64
	for _, request := range requests {
		if c.closes {
			return badRequest("a request follows close: open another stream for it")
		}
		if err := checkShape(request); err != nil {
			return err
		}
		for _, text := range request.Texts() {
			if err := stored.expand(text); err != nil {
				return err
			}
			statements++
			bytes += int64(len(*text.SQL))
			if bytes > s.Limits.BodyBytes {
				return s.tooLarge()
			}
		}
		switch request.Type {
		case hrana.Close:
			c.closes = true
		case hrana.StoreSQL:
			if err := stored.store(request.Text, s.Limits.BodyBytes); err != nil {
				return err
			}
		case hrana.CloseSQL:
			stored.bytes -= int64(len(stored.texts[*request.ID]))
			delete(stored.texts, *request.ID)
		default:
			c.work = append(c.work, request)
		}
	}
	switch {
	case max(statements, len(c.work)) > maxStatements:
		return badRequest("the request has more than %d statements: split it", maxStatements)
	case c.id != nil && (!c.closes || (c.baton != "" && !session.OnlyCommits(c.work))):
		return badRequest("a request that runs exactly once must end with close, and with a baton it can only COMMIT")
	}
	return nil
}

func checkShape(request hrana.Request) error {
	switch request.Type {
	case hrana.Execute:
		if request.Stmt == nil {
			return badRequest("execute needs a stmt")
		}
	case hrana.RunBatch:
		if request.Batch == nil {
			return badRequest("a batch is missing")
		}
		for i, step := range request.Batch.Steps {
			if step.Condition == nil {
				continue
			}
			if err := step.Condition.Check(i); err != nil {
				return badRequest("%v", err)
			}
		}
	case hrana.CloseSQL:
		if request.ID == nil {
			return badRequest("close_sql needs a sql_id")
		}
	case hrana.Close, hrana.Sequence, hrana.Describe, hrana.StoreSQL, hrana.GetAutocommit:
	default:
		return badRequest("unknown request %.40q: use execute, batch, sequence, describe, store_sql, close_sql, get_autocommit or close", request.Type)
	}
	return nil
}

// merge puts the results of a call's work among those of its other requests.
func merge(requests []hrana.Request, workResults []hrana.Result) []hrana.Result {
	results := make([]hrana.Result, len(requests))
	for i, request := range requests {
		switch request.Type {
		case hrana.Close, hrana.StoreSQL, hrana.CloseSQL:
			results[i] = hrana.Succeeded(request.Type, nil)
		default:
			results[i], workResults = workResults[0], workResults[1:]
		}
	}
	return results
}
