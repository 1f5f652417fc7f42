package client

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
	"github.com/walrust-go/walrust/internal/http/route"
	"github.com/walrust-go/walrust/internal/store"
)

const (
	// A slow query and a frozen node look alike, so a node that has not answered is
	// asked every probeInterval whether it is alive.
	probeInterval = 500 * time.Millisecond
	probeTimeout  = 2 * time.Second
	// attemptTimeout bounds the wait for a node that answers those probes.
	attemptTimeout = time.Hour
	// expectContinueBytes is the size from which a body waits for "100 Continue". A refusal
	// would otherwise be lost in the reset of a connection that is still sending.
	expectContinueBytes = 64 << 10
)

var errUnresponsive = errors.New("the node has stopped answering, or has lost the lease")

// send posts a pipeline to one node after another, until one answers or the client's Patience
// runs out. With a nil id, the pipeline must be harmless to repeat.
func (c *Client) send(ctx context.Context, pipeline hrana.Pipeline, id *requestID, onLeader bool) (hrana.Reply, node, error) {
	var unknown bool
	var cause error
	for wait := route.NewWait(c.options.Patience); ctx.Err() == nil; {
		to, err := c.cluster.pick(ctx, !onLeader)
		if err == nil {
			var reply hrana.Reply
			reply, err = c.post(ctx, to, pipeline, id)
			if err == nil {
				c.cluster.report(to, 0)
				return reply, to, nil
			}
			if refusal.Code(err) == refusal.NotLeader && to.session == "" { // the pipeline writes, or the follower is behind
				onLeader = true
				continue
			}
			unknown = unknown || (id != nil && mayHaveRun(err))
			if isFinal(err, to) {
				known, _ := errors.AsType[*refusal.Error](err)
				cause = publicError(known)
				break
			}
			if ctx.Err() != nil {
				break
			}
			c.cluster.report(to, failureWeight(err))
			err = fmt.Errorf("%s: %w", to.address, err)
		}
		cause = fmt.Errorf("no node took the call: %w", err)
		if errors.Is(err, errClosed) || errors.Is(err, store.ErrSetup) || !wait.Again(ctx) {
			break
		}
	}
	cause = errors.Join(ctx.Err(), cause)
	if unknown {
		cause = fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause)
	}
	return hrana.Reply{}, node{}, cause
}

// isFinal reports whether err is a refusal that another attempt would get too.
func isFinal(err error, from node) bool {
	switch refusal.Code(err) {
	case "", refusal.OutcomeUnknown:
		return false
	case refusal.NotFound:
		return from.session != "" // a follower may lack a database that the leader serves
	}
	return !refusal.TryAgain(err)
}

// mayHaveRun reports whether an attempt that ended in err could have run on its node.
func mayHaveRun(err error) bool {
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" {
		return false
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return false
	}
	return refusal.Code(err) == "" || refusal.Code(err) == refusal.OutcomeUnknown
}

// failureWeight makes the client read the lease at once after a failure that suggests a new
// leader.
func failureWeight(err error) int {
	if refusal.Code(err) == refusal.NotLeader || errors.Is(err, errUnresponsive) {
		return maxLeaderFailures
	}
	return 1
}

// post makes one attempt.
func (c *Client) post(ctx context.Context, to node, pipeline hrana.Pipeline, id *requestID) (hrana.Reply, error) {
	body, err := hrana.Marshal(pipeline)
	if err != nil {
		return hrana.Reply{}, refusal.Errorf(refusal.BadRequest, "%v", err)
	}
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watcher.Go(func() { cancel(c.watch(ctx, to)) })

	request, err := http.NewRequestWithContext(ctx, http.MethodPost, to.address+hrana.Root(c.options.Name)+"/v3/pipeline", bytes.NewReader(body))
	if err != nil {
		return hrana.Reply{}, refusal.Errorf(refusal.BadRequest, "%v", err)
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set(route.DirectHeader, "1")
	if len(body) > expectContinueBytes {
		request.Header.Set("Expect", "100-continue")
	}
	if c.options.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.options.Token)
	}
	if bookmark := c.written.Get(); bookmark != "" {
		request.Header.Set(route.BookmarkHeader, bookmark)
	}
	if id != nil {
		request.Header.Set(hrana.ClientHeader, id.uuid)
		request.Header.Set(hrana.SequenceHeader, strconv.FormatInt(id.sequence, 10))
	}
	response, err := c.transport.RoundTrip(request) //nolint:bodyclose // ReadReply does
	if err != nil {
		return hrana.Reply{}, err
	}
	reply, err := hrana.ReadReply(response, len(pipeline.Requests))
	c.written.Advance(response.Header.Get(route.BookmarkHeader))
	return reply, err
}

// watch returns when ctx ends, or with the reason to give up on a node.
func (c *Client) watch(ctx context.Context, to node) error {
	for began := time.Now(); time.Since(began) < attemptTimeout; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(probeInterval):
		}
		if c.cluster.replaced(to) || !c.alive(ctx, to) {
			break
		}
	}
	return errUnresponsive
}

// alive is false only if a probe times out. A refused connection does not count: a node that
// is stopping refuses new connections while it finishes its requests.
func (c *Client) alive(ctx context.Context, to node) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, to.address+"/v3", nil)
	if err != nil {
		return false
	}
	response, err := c.transport.RoundTrip(request)
	if err == nil {
		_ = response.Body.Close()
	}
	failure, ok := errors.AsType[net.Error](err)
	return !ok || !failure.Timeout()
}
