package serve

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/nodeview"
	"github.com/walrust-go/walrust/internal/http/refusal"
)

// serverWithoutFile returns a server for requests that need no connection.
func serverWithoutFile() *Server {
	s := &Server{Config: Config{Limits: DefaultLimits()}}
	s.streams.init(s.Limits)
	s.databases = []*database{{Server: s, view: &nodeview.View{}}}
	return s
}

func TestTheCapsOnRequests(t *testing.T) {
	s := serverWithoutFile()
	defer s.streams.close()
	mux := http.NewServeMux()
	s.Mount(mux)
	// post sends an empty pipeline while others are in progress.
	post := func(others int64, baton string, want int) string {
		t.Helper()
		s.requests.Store(others)
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, httptest.NewRequest("POST", "http://127.0.0.1/v3/pipeline", strings.NewReader(`{"baton":"`+baton+`","requests":[]}`)))
		var reply struct{ Baton string }
		if err := json.Unmarshal(w.Body.Bytes(), &reply); err != nil || w.Code != want || s.requests.Load() != others {
			t.Fatalf("beside %d others: got %d %s and a count of %d, want %d", others, w.Code, w.Body, s.requests.Load(), want)
		}
		return reply.Baton
	}
	baton := post(511, "", http.StatusOK)
	post(512, "", http.StatusServiceUnavailable)
	post(1024, baton, http.StatusServiceUnavailable)
	post(1023, baton, http.StatusOK)
}

func TestTheCapOnStatements(t *testing.T) {
	batch := func(steps int) []hrana.Request {
		step := hrana.Step{Stmt: *hrana.Statement("SELECT 1").Stmt}
		return []hrana.Request{{Type: hrana.RunBatch, Batch: &hrana.Batch{Steps: slices.Repeat([]hrana.Step{step}, steps)}}}
	}
	for name, c := range map[string]struct {
		requests []hrana.Request
		want     string
	}{
		"at the cap":  {batch(100_000), ""},
		"in a batch":  {batch(100_001), refusal.BadRequest},
		"with no SQL": {slices.Repeat([]hrana.Request{{Type: hrana.GetAutocommit}}, 100_001), refusal.BadRequest},
	} {
		if err := serverWithoutFile().plan(&call{}, c.requests, &storedSQL{}); refusal.Code(err) != c.want {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestTheCapsOnStoredSQL(t *testing.T) {
	s := serverWithoutFile()
	s.Limits.BodyBytes = 2000
	for sql, capacity := range map[string]int32{"": 1000, "1234": 500} {
		var stored storedSQL
		send := func(kind string, id int32) error {
			return s.plan(&call{}, []hrana.Request{{Type: kind, Text: hrana.Text{ID: &id, SQL: &sql}}}, &stored)
		}
		for id := range capacity {
			if err := send(hrana.StoreSQL, id); err != nil {
				t.Fatalf("text %d of %q: %v", id, sql, err)
			}
		}
		if send(hrana.CloseSQL, 0) != nil || send(hrana.StoreSQL, capacity) != nil {
			t.Errorf("closing one %q makes no room", sql)
		}
		if err := send(hrana.StoreSQL, 0); refusal.Code(err) != refusal.BadRequest {
			t.Errorf("got %v for one %q more than %d", err, sql, capacity)
		}
	}
}

// A session dereferences what a plan has let through.
func FuzzPlan(f *testing.F) {
	for _, seed := range []string{
		`[{"type":"store_sql","sql_id":1,"sql":"SELECT 1"},{"type":"execute","stmt":{"sql_id":1}},{"type":"close_sql","sql_id":1},{"type":"close"}]`,
		`[{"type":"batch","batch":{"steps":[{"stmt":{"sql":"1"}},{"condition":{"type":"ok","step":0},"stmt":{"sql":"2"}}]}}]`,
		`[{"type":"describe","sql_id":2}]`, `[{"type":"sequence","sql":"\u0000"}]`, `[{"type":"close_sql"}]`, `[{"type":"execute"}]`, `[null]`,
	} {
		f.Add([]byte(seed))
	}
	s := serverWithoutFile()
	f.Fuzz(func(t *testing.T, body []byte) {
		var requests []hrana.Request
		var c call
		if json.Unmarshal(body, &requests) != nil || s.plan(&c, requests, &storedSQL{}) != nil {
			return
		}
		workResults := make([]hrana.Result, len(c.work))
		for i, request := range c.work {
			workResults[i] = hrana.Succeeded(request.Type, nil)
			for _, text := range request.Texts() {
				if text.SQL == nil || text.ID != nil || strings.Contains(*text.SQL, "\x00") {
					t.Fatalf("%s has SQL that is not safe to run", body)
				}
			}
		}
		for i, result := range merge(requests, workResults) {
			if result.Response.Type != requests[i].Type {
				t.Fatalf("result %d of %s answers a %s", i, body, result.Response.Type)
			}
		}
	})
}
