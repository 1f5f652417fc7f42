package serve

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
)

// transferTimeout bounds the reading of a request, and the sending of an answer.
const transferTimeout = time.Minute

var errExpired = refusal.Errorf(refusal.StreamExpired, "the stream has ended, by a timeout, a failover or a restart. "+
	"Nothing was run, and its open transaction was rolled back: start again with no baton")

// answer is the result of a call's work.
type answer struct {
	results  []hrana.Result
	bookmark string // if it wrote
}

func (d *database) pipeline(w http.ResponseWriter, r *http.Request) error {
	var body hrana.Pipeline
	if err := d.decode(w, r, &body); err != nil {
		return err
	}
	if body.Requests == nil {
		return badRequest(`the body needs a list of "requests"`)
	}
	reply, err := d.respond(w, r, body)
	if err == nil {
		_ = encoder(w).Encode(reply) // the caller may have gone
	}
	return err
}

func encoder(w http.ResponseWriter) *json.Encoder {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(transferTimeout)) // not every writer has one
	w.Header().Set("Content-Type", "application/json")
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	return enc
}

// respond runs a pipeline on its stream, wherever that is.
func (d *database) respond(w http.ResponseWriter, r *http.Request, body hrana.Pipeline) (hrana.Reply, error) {
	c, err := newCall(r, body.Baton)
	if err != nil {
		return hrana.Reply{}, err
	}
	var reply hrana.Reply
	var bookmark string
	if s := d.streams.take(c.baton, d, c.level); s != nil || c.baton == "" {
		reply, bookmark, err = d.runHere(r.Context(), c, s, body.Requests)
	} else {
		reply, bookmark, err = d.runElsewhere(r.Context(), c, body)
	}
	if err != nil {
		return hrana.Reply{}, err
	}
	if bookmark != "" {
		w.Header().Set(route.BookmarkHeader, bookmark)
	}
	hrana.TrimPadding(reply.Results)
	return reply, nil
}

// runElsewhere handles a baton that names no stream of this node, by relaying the pipeline to
// the baton's owner. If the owner gives no answer, a COMMIT that runs exactly once can still
// learn its outcome from the leader.
func (d *database) runElsewhere(ctx context.Context, c *call, body hrana.Pipeline) (hrana.Reply, string, error) {
	reply, bookmark, relayErr := d.relay(ctx, c, body)
	unknown := refusal.Code(relayErr) == refusal.OutcomeUnknown
	if c.id == nil || (!unknown && refusal.Code(relayErr) != refusal.StreamExpired) {
		return reply, bookmark, relayErr
	}
	c.asksOutcome = true
	reply, bookmark, err := d.runHere(ctx, c, nil, body.Requests)
	if unknown && err != nil {
		err = relayErr
	}
	return reply, bookmark, err
}

// runHere runs requests on s, or on a new stream if s is nil. After an error the stream is closed.
func (d *database) runHere(ctx context.Context, c *call, s *stream, requests []hrana.Request) (reply hrana.Reply, bookmark string, err error) {
	if s == nil {
		if d.requests.Load() > maxRequests/2 {
			return reply, "", errTooManyRequests
		}
		s = &stream{database: d, level: c.level}
	}
	defer func() {
		if reply.Baton == nil {
			d.streams.end(s)
		}
	}()
	if err := d.plan(c, requests, &s.stored); err != nil {
		return reply, "", err
	}
	if c.baton == "" && !c.closes {
		if err := d.streams.admit(s); err != nil {
			return reply, "", err
		}
	}
	a, err := d.dispatch(ctx, c, s)
	if err != nil {
		return reply, "", err
	}
	reply.Results = merge(requests, a.results)
	// A caller that has gone will never send the baton, and its stream may hold the write
	// lock.
	if !c.closes && ctx.Err() == nil {
		reply.Baton = new(d.streams.keepIdle(s))
	}
	return reply, a.bookmark, nil
}

// cursor runs a batch as a pipeline would, and sends its result line by line.
func (d *database) cursor(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Baton string       `json:"baton"`
		Batch *hrana.Batch `json:"batch"`
	}
	if err := d.decode(w, r, &body); err != nil {
		return err
	}
	reply, err := d.respond(w, r, hrana.Pipeline{Baton: body.Baton, Requests: []hrana.Request{{Type: hrana.RunBatch, Batch: body.Batch}}})
	if err != nil {
		return err
	}
	var batch hrana.BatchResult
	failure := reply.Results[0].Error
	if failure == nil {
		if err := json.Unmarshal(reply.Results[0].Response.Result, &batch); err != nil || len(batch.Errors) != len(batch.Results) {
			failure, batch = refusal.Errorf(refusal.OutcomeUnknown, "the leader's answer is not the result of a batch"), hrana.BatchResult{}
		}
	}

	type entry map[string]any
	enc := encoder(w)
	send := func(e entry) { _ = enc.Encode(e) } // the caller may have gone
	send(entry{"baton": reply.Baton, "base_url": nil})
	for step, result := range batch.Results {
		if batch.Errors[step] != nil {
			send(entry{"type": "step_error", "step": step, "error": batch.Errors[step]})
		}
		if result == nil {
			continue
		}
		send(entry{"type": "step_begin", "step": step, "cols": result.Cols})
		for _, row := range result.Rows {
			send(entry{"type": "row", "row": row})
		}
		_ = enc.Encode(struct {
			Type string `json:"type"`
			hrana.Effect
		}{"step_end", result.Effect})
	}
	if failure != nil {
		send(entry{"type": "error", "error": failure})
	}
	return nil
}
