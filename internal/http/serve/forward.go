package serve

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
)

// forwardSlack is the time that the leader may take besides the query, for the write lock and
// the commit.
const forwardSlack = time.Minute

// forwardNew opens a stream on the leader.
func (d *database) forwardNew(ctx context.Context, c *call, s *stream, repeatable bool) (answer, error) {
	address, deposed, err := d.view.Leader()
	if err != nil {
		return answer{}, refusal.Errorf(refusal.Unavailable, "%v", err)
	}
	to := remote{address: address, deposed: deposed}
	if c.asksOutcome {
		to.baton = c.baton // it names no stream on the leader either, which then looks up the outcome
	}
	return d.forward(ctx, c, s, to, repeatable)
}

// forward runs a call's work on another node, with the caller's own token. A
// failure is OUTCOME_UNKNOWN unless the work surely had no effect.
func (d *database) forward(ctx context.Context, c *call, s *stream, to remote, repeatable bool) (answer, error) {
	last := hrana.Request{Type: hrana.GetAutocommit}
	if c.closes {
		last.Type = hrana.Close
	}
	ctx, cancel := context.WithTimeout(ctx, d.Limits.QueryTimeout+forwardSlack)
	defer cancel()
	// The bookmark goes along because the address may lead to a node that has since become a follower.
	pipeline := hrana.Pipeline{Baton: to.baton, Requests: append(slices.Clip(c.work), last)}
	request, body, err := d.newRequest(ctx, c, to.address, pipeline, d.bookmarkFor(c))
	if err != nil {
		return answer{}, err
	}

	var reply hrana.Reply
	response, err := route.Send(d.transport, request, route.NewOffer(bytes.NewReader(body)), repeatable, to.deposed) //nolint:bodyclose // ReadReply does
	if err == nil {
		reply, err = hrana.ReadReply(response, len(c.work)+1)
	}
	switch {
	case refusal.Code(err) != "":
		return answer{}, err
	case errors.Is(err, route.ErrNotSent), err != nil && repeatable && c.id == nil:
		return answer{}, refusal.Errorf(refusal.Unavailable, "the leader at %s: %v", to.address, err)
	case err != nil:
		return answer{}, refusal.Errorf(refusal.OutcomeUnknown,
			"the leader at %s got the request and gave no answer (%v). It may have run: check before you repeat it", to.address, err)
	}

	a := answer{results: reply.Results[:len(c.work)], bookmark: response.Header.Get(route.BookmarkHeader)}
	d.forwarded.Advance(a.bookmark)
	s.releaseSession()
	if reply.Baton != nil {
		to.baton, to.inTransaction = *reply.Baton, reply.Results[len(c.work)].InTransaction()
		s.remote = &to
	}
	return a, nil
}

// newRequest prepares a pipeline for another node, with the caller's token and sequence
// number. The body is returned separately, so that package route can hold it back.
func (d *database) newRequest(ctx context.Context, c *call, to *url.URL, pipeline hrana.Pipeline, bookmark string) (*http.Request, []byte, error) {
	body, err := hrana.Marshal(pipeline)
	if err != nil {
		return nil, nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, to.String()+hrana.Root(d.view.Name)+"/v3/pipeline", nil)
	if err != nil {
		return nil, nil, err
	}
	request.ContentLength = int64(len(body))
	request.Header.Set("Content-Type", "application/json")
	if c.authorization != "" {
		request.Header.Set("Authorization", c.authorization)
	}
	if bookmark != "" {
		request.Header.Set(route.BookmarkHeader, bookmark)
	}
	if c.id != nil {
		request.Header.Set(hrana.ClientHeader, c.id.Client)
		request.Header.Set(hrana.SequenceHeader, strconv.FormatInt(c.id.Sequence, 10))
	}
	return request, body, nil
}
