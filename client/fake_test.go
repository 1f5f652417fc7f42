package client

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/dirstore"
	"github.com/walrust-go/walrust/test/require"
)

// received is a pipeline that a fake node got.
type received struct {
	hrana.Pipeline
	path   string
	header http.Header
}

func (r received) requestID() string {
	return r.header.Get(hrana.ClientHeader) + "/" + r.header.Get(hrana.SequenceHeader)
}

// answer is how a fake node responds to one pipeline.
type answer func(http.ResponseWriter, received)

// succeed gives every statement one row, with the text "ok". A stream stays in a transaction
// until it is closed.
func succeed(w http.ResponseWriter, r received) {
	reply := hrana.Reply{Baton: new(r.Baton + "b")}
	for _, request := range r.Requests {
		result := hrana.Succeeded(request.Type, nil)
		switch request.Type {
		case hrana.Execute:
			result = hrana.Succeeded(request.Type, hrana.StmtResult{Cols: []hrana.Col{{Name: "x"}}, Rows: [][]hrana.Value{{{V: "ok"}}}})
		case hrana.GetAutocommit:
			result.Response.Autocommit = new(false)
		case hrana.Close:
			reply.Baton = nil
		}
		reply.Results = append(reply.Results, result)
	}
	_ = json.NewEncoder(w).Encode(reply)
}

// refuse refuses the whole pipeline.
func refuse(code string) answer {
	return func(w http.ResponseWriter, _ received) { refusal.WriteError(w, refusal.Errorf(code, "refused")) }
}

// failStatement fails the first of two requests. The second shows no transaction open.
func failStatement(code string) answer {
	return func(w http.ResponseWriter, r received) {
		_ = json.NewEncoder(w).Encode(hrana.Reply{Baton: new("b"),
			Results: []hrana.Result{hrana.Failed(refusal.Errorf(code, "failed")), hrana.Succeeded(r.Requests[1].Type, nil)}})
	}
}

// hangUp breaks the connection once the pipeline has arrived.
func hangUp(http.ResponseWriter, received) { panic(http.ErrAbortHandler) }

// fakeNode gives its answers in order, and then repeats the last.
type fakeNode struct {
	url string

	mu  sync.Mutex // guards got
	got []received
}

func startNode(t *testing.T, answers ...answer) *fakeNode {
	n := &fakeNode{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if request.Method == http.MethodGet { // the client's probe
			return
		}
		r := received{path: request.URL.Path, header: request.Header}
		if err := json.NewDecoder(request.Body).Decode(&r.Pipeline); err != nil {
			t.Errorf("the client sent no pipeline: %v", err)
		}
		n.mu.Lock()
		respond := answers[min(len(n.got), len(answers)-1)]
		n.got = append(n.got, r)
		n.mu.Unlock()
		respond(w, r)
	}))
	t.Cleanup(server.Close)
	n.url = server.URL
	return n
}

func (n *fakeNode) pipelines() []received {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.got)
}

// transcript describes each pipeline as its baton and its requests.
func (n *fakeNode) transcript() string {
	var lines []string
	for _, r := range n.pipelines() {
		var requests []string
		for _, request := range r.Requests {
			if request.Type == hrana.Execute {
				requests = append(requests, *request.Stmt.SQL)
			} else {
				requests = append(requests, request.Type)
			}
		}
		lines = append(lines, "["+r.Baton+"] "+strings.Join(requests, ", "))
	}
	return strings.Join(lines, "; ")
}

// fakeCluster is a replica in a directory, whose records the test writes.
type fakeCluster struct {
	t   *testing.T
	dir string
}

func ledBy(t *testing.T, leader *fakeNode) fakeCluster {
	c := fakeCluster{t, t.TempDir()}
	c.setLeader(leader)
	return c
}

func (c fakeCluster) put(key string, record map[string]any) {
	record["format"] = 1
	if _, err := store.PutJSON(c.t.Context(), dirstore.New(c.dir), key, record, store.Condition{}); err != nil {
		c.t.Error(err)
	}
}

// setLeader uses the node's URL as its session id.
func (c fakeCluster) setLeader(n *fakeNode) {
	c.put("leader.json", map[string]any{"instance_id": "leader", "address": n.url, "session_id": n.url, "epoch": 1, "ttl_secs": 5})
}

func (c fakeCluster) addFollower(id string, n, leader *fakeNode) {
	c.put("nodes/"+id+".json", map[string]any{"instance_id": id, "address": n.url, "role": "follower",
		"leader_session_id": leader.url, "last_seen": time.Now()})
}

func (c fakeCluster) open(options Options) *Client {
	c.t.Helper()
	client, err := Open(c.dir, options)
	require.OK(c.t, err)
	c.t.Cleanup(func() { require.OK(c.t, client.Close()) })
	return client
}
