package serve

import (
	"bytes"
	"context"
	"errors"
	"net/url"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
)

// relay passes a whole pipeline to the node that holds its stream, since a balancer may send
// each request of a stream to any node. A failure is STREAM_EXPIRED if the pipeline did not
// arrive, OUTCOME_UNKNOWN if it may have, or that node's own refusal.
func (d *database) relay(ctx context.Context, c *call, pipeline hrana.Pipeline) (reply hrana.Reply, bookmark string, err error) {
	o, wellFormed := ownerOf(c.baton)
	if !wellFormed || c.direct || c.relayed {
		return reply, "", errExpired
	}
	// The leader's address needs no lookup. A baton that names no node is most likely the
	// leader's.
	leader, address := d.leader()
	if o == (owner{}) {
		o = leader
	}
	if o == (owner{}) || o.node == d.streams.self.node {
		return reply, "", errExpired
	}
	if o != leader {
		if address, err = d.directory.find(ctx, o); err != nil {
			return reply, "", unreachable(o, err)
		}
	}

	ctx, cancel := context.WithTimeout(ctx, d.Limits.LeaderWait+d.Limits.QueryTimeout+forwardSlack)
	defer cancel()
	request, body, err := d.newRequest(ctx, c, address, pipeline, d.bookmarkFor(c))
	if err != nil {
		return reply, "", err
	}
	response, err := route.Relay(d.transport, request, route.NewOffer(bytes.NewReader(body))) //nolint:bodyclose // ReadReply does
	if err == nil {
		reply, err = hrana.ReadReply(response, len(pipeline.Requests))
	}
	switch {
	case refusal.Code(err) != "":
		return reply, "", err
	case errors.Is(err, route.ErrNotSent):
		return reply, "", unreachable(o, err)
	case err != nil:
		return reply, "", refusal.Errorf(refusal.OutcomeUnknown,
			"node %s, which holds the stream, got the request and gave no answer (%v). It may have run: check before you repeat it", o.node, err)
	}
	d.directory.remember(o, address)
	bookmark = response.Header.Get(route.BookmarkHeader)
	d.forwarded.Advance(bookmark)
	return reply, bookmark, nil
}

// leader returns the lease's holder, or the zero owner if none can be reached.
func (d *database) leader() (owner, *url.URL) {
	node, address, err := d.view.LeaseHolder()
	if err != nil {
		return owner{}, nil
	}
	return ownerAt(node, address), address
}

func unreachable(o owner, cause error) error {
	return refusal.Errorf(refusal.StreamExpired, "the stream is on node %s, which has stopped or cannot be reached from this node (%v). "+
		"Nothing was run, and its open transaction will not commit: start again with no baton", o.node, cause)
}
