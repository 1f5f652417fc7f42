package hrana

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"testing"

	"github.com/walrust-go/walrust/internal/http/refusal"
)

// A request's digest is taken after it has been decoded, whether or not a follower
// encoded it again on the way. If the two differed, a retry would be refused.
func FuzzPipelineSurvivesForwarding(f *testing.F) {
	for _, value := range []string{
		`{"type":"null"}`, `{"type":"integer","value":"-9223372036854775808"}`, `{"type":"float","value":-1e999}`, `{"type":"float","value":-0.0}`,
		`{"type":"text","value":"<\u0000\ud800"}`, `{"type":"blob","base64":"AP8"}`, `{"type":"blob"}`, `null`,
	} {
		f.Add([]byte(`{"requests":[{"type":"execute","stmt":{"sql":"SELECT ?","args":[` + value + `],"named_args":[{"name":"a"}]}}]}`))
	}
	f.Add([]byte(`{"baton":null,"requests":[{"type":"batch","batch":{"steps":[{"stmt":{"sql_id":1}}]}},{"type":"close"}]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		var sent, received Pipeline
		if json.Unmarshal(body, &sent) != nil {
			return
		}
		first, err := Marshal(sent)
		if err == nil {
			err = json.Unmarshal(first, &received)
		}
		if err != nil {
			t.Fatalf("%s cannot be forwarded: %v", body, err)
		}
		if second, err := Marshal(received); err != nil || !bytes.Equal(first, second) {
			t.Fatalf("%s became %s (%v)", first, second, err)
		}
	})
}

func FuzzCondition(f *testing.F) {
	for _, seed := range []string{
		`{"type":"ok","step":1}`, `{"type":"error","step":2}`, `{"type":"ok","step":-1}`, `{"type":"not"}`,
		`{"type":"or","conds":[{"type":"and"},{"type":"not","cond":{"type":"is_autocommit"}}]}`,
	} {
		f.Add([]byte(seed))
	}
	earlier := BatchResult{Results: []*StmtResult{{}, nil}, Errors: []*refusal.Error{nil, {}}}
	f.Fuzz(func(t *testing.T, text []byte) {
		var c Condition
		if json.Unmarshal(text, &c) != nil || c.Check(len(earlier.Results)) != nil {
			return
		}
		if c.Holds(earlier, true) == (Condition{Type: "not", Cond: &c}).Holds(earlier, true) {
			t.Fatalf("%s agrees with its negation", text)
		}
	})
}

func FuzzReadReply(f *testing.F) {
	f.Add(http.StatusOK, []byte(`{"baton":"b","results":[{"type":"ok","response":{"type":"close"}}]}`))
	f.Add(http.StatusOK, []byte(`{"results":[{}]}`))
	f.Add(http.StatusOK, []byte(`{"code":"UNAVAILABLE"}`))
	f.Add(http.StatusServiceUnavailable, []byte(`{"code":"UNAVAILABLE"}`))
	f.Add(http.StatusBadGateway, []byte(`{"code":"NOT_LEADER"}`))
	f.Add(http.StatusServiceUnavailable, []byte(`<h1>a balancer's page</h1>`))
	f.Fuzz(func(t *testing.T, status int, body []byte) {
		reply, err := ReadReply(&http.Response{StatusCode: status, Body: io.NopCloser(bytes.NewReader(body))}, 1)
		if refusal.TryAgain(err) && status != http.StatusServiceUnavailable && status != http.StatusMisdirectedRequest {
			t.Fatalf("%d %s was taken to mean that nothing ran", status, body)
		}
		if err == nil && (len(reply.Results) != 1 || (reply.Results[0].Response == nil) == (reply.Results[0].Error == nil)) {
			t.Fatalf("%s was taken for an answer", body)
		}
	})
}
