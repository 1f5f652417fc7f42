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
	// asked every probeEvery whether it is alive.
	probeEvery   = 500 * time.Millisecond
	probeTimeout = 2 * time.Second
	// attemptTimeout bounds the wait for a node that is.
	attemptTimeout = time.Hour
	// askFirstBytes is the size from which a body waits for "100 Continue". A refusal
	// would otherwise be lost in the reset of a connection that is still sending.
	askFirstBytes = 64 << 10
)

var errSilent = errors.New("the node has stopped answering, or has lost the lease")

// deliver sends a pipeline until a node answers it. With no id, repeating it must
// be harmless.
func (c *Client) deliver(ctx context.Context, pipeline hrana.Pipeline, id *identity, onLeader bool) (hrana.Reply, node, error) {
	var unknown bool
	var cause error
	for wait := route.NewWait(c.options.Patience); ctx.Err() == nil; {
		to, err := c.cluster.pick(ctx, !onLeader)
		if err == nil {
			var reply hrana.Reply
			if reply, err = c.post(ctx, to, pipeline, id); err == nil {
				c.cluster.report(to, 0)
				return reply, to, nil
			}
			code := refusal.Code(err)
			if code == refusal.NotLeader && to.session == "" { // it writes, or the follower is behind
				onLeader = true
				continue
			}
			unknown = unknown || (id != nil && mayHaveRun(err))
			if code != "" && code != refusal.OutcomeUnknown && !refusal.TryAgain(err) && (code != refusal.NotFound || to.session != "") {
				known, _ := errors.AsType[*refusal.Error](err)
				cause = publicError(known)
				break
			}
			if ctx.Err() != nil {
				break
			}
			c.cluster.report(to, weigh(err))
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

func mayHaveRun(err error) bool {
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" {
		return false
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return false
	}
	return refusal.Code(err) == "" || refusal.Code(err) == refusal.OutcomeUnknown
}

func weigh(err error) int {
	if refusal.Code(err) == refusal.NotLeader || errors.Is(err, errSilent) {
		return strikes
	}
	return 1
}

// post makes one attempt.
func (c *Client) post(ctx context.Context, to node, pipeline hrana.Pipeline, id *identity) (hrana.Reply, error) {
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
	if len(body) > askFirstBytes {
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
		case <-time.After(probeEvery):
		}
		if c.cluster.replaced(to) || !c.alive(ctx, to) {
			break
		}
	}
	return errSilent
}

// alive is false only for silence. A node that is stopping refuses new connections
// while it finishes its requests.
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
