package route

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"
)

const (
	dialTimeout = 2 * time.Second
	// acceptTimeout is how long a leader may take to ask for a write's body.
	acceptTimeout = 5 * time.Second
	// deposedGrace is how long a leader that has been replaced may take to answer a
	// write that it has accepted.
	deposedGrace        = 10 * time.Second
	leaderCheckInterval = 50 * time.Millisecond
)

// NewTransport returns a transport for requests to nodes. It takes no proxy from
// the environment. config may be nil.
func NewTransport(config *tls.Config) *http.Transport {
	return &http.Transport{
		DialContext:           (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSClientConfig:       config,
		TLSHandshakeTimeout:   acceptTimeout,
		ExpectContinueTimeout: time.Hour, // Send gives up first
		MaxIdleConnsPerHost:   64,
		IdleConnTimeout:       30 * time.Second,
		DisableCompression:    true,
	}
}

// ParseAddress reads a node's address option. A bare host and port means HTTP.
func ParseAddress(address string) (*url.URL, error) {
	if address == "" {
		return nil, errors.New("it publishes no address: set its address option")
	}
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(strings.TrimRight(address, "/"))
	if err != nil || u.Host == "" || u.User != nil || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, errors.New("its address is not a URL such as http://10.0.0.5:8080, with no password")
	}
	return u, nil
}

// Offer is a request's body that can be withdrawn until the transport starts to read it.
type Offer struct {
	body  io.Reader
	state atomic.Int32
}

const (
	// The states of an Offer. It leaves the first state once, for one of the other two.
	offered = iota
	taken
	withdrawn
)

// NewOffer wraps body.
func NewOffer(body io.Reader) *Offer { return &Offer{body: body} }

func (o *Offer) Read(p []byte) (int, error) {
	o.state.CompareAndSwap(offered, taken)
	if o.state.Load() == withdrawn {
		return 0, errors.New("the request was withdrawn")
	}
	return o.body.Read(p)
}

// Close does nothing: the caller of NewOffer still owns the body.
func (o *Offer) Close() error { return nil }

// Withdraw takes the body back, and reports whether that was in time: no byte of it has been
// read, and none ever will be.
func (o *Offer) Withdraw() bool {
	o.state.CompareAndSwap(offered, withdrawn)
	return o.state.Load() == withdrawn
}

// ErrNotSent says that the other node cannot have acted on a request.
var ErrNotSent = errors.New("the request was not delivered")

// Send forwards request with body to the leader, and stops waiting for one that
// deposed says has been replaced. The request's context must end with its use.
//
// A broken connection does not tell whether a request arrived. So unless it is
// repeatable, the body is held back until the receiver asks for it with "100
// Continue", and receivers act on nothing before they have begun to read it. A
// failure up to then is ErrNotSent. After any other, the outcome is unknown.
func Send(transport http.RoundTripper, request *http.Request, body *Offer, repeatable bool, deposed func() bool) (*http.Response, error) {
	return send(transport, request, DirectHeader, body, repeatable, deposed)
}

// Relay is Send to the node that holds the request's stream, whatever its role.
func Relay(transport http.RoundTripper, request *http.Request, body *Offer) (*http.Response, error) {
	return send(transport, request, RelayedHeader, body, false, func() bool { return false })
}

// send sets hopHeader, which keeps the receiver from passing the request back.
func send(transport http.RoundTripper, request *http.Request, hopHeader string, body *Offer, repeatable bool, deposed func() bool) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(request.Context())
	request = request.Clone(ctx)
	request.Header.Set(hopHeader, "1")
	// Without GetBody the transport never repeats a request by itself.
	request.Body, request.GetBody = body, nil
	switch {
	case !repeatable:
		request.Header.Set("Expect", "100-continue")
		if request.ContentLength <= 0 { // an empty body then still has a last chunk to hold back
			request.ContentLength, request.TransferEncoding = -1, []string{"chunked"}
		}
	case request.ContentLength == 0:
		request.Body = nil
	}

	var response *http.Response
	done := make(chan error, 1)
	go func() {
		var err error
		response, err = transport.RoundTrip(request) //nolint:bodyclose // the caller closes it
		done <- err
	}()
	err := watch(done, body, repeatable, deposed, cancel)
	if err == nil {
		return response, nil
	}
	if response != nil {
		_ = response.Body.Close()
	}
	if unread := body.Withdraw(); unread && (request.Body != nil) {
		return nil, fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	return nil, err
}

// watch returns the round trip's result from done. If the leader is replaced or does not
// accept the request in time, it cancels the round trip and returns the reason.
func watch(done <-chan error, body *Offer, repeatable bool, deposed func() bool, cancel func(error)) error {
	ticker := time.NewTicker(leaderCheckInterval)
	defer ticker.Stop()
	began, lastLedAt := time.Now(), time.Now()
	for {
		select {
		case err := <-done:
			return err
		case <-ticker.C:
		}
		var reason error
		switch replaced := deposed(); {
		case replaced && (repeatable || body.Withdraw() || time.Since(lastLedAt) > deposedGrace):
			reason = errors.New("the leader was replaced before it answered")
		case !repeatable && time.Since(began) > acceptTimeout && body.Withdraw():
			reason = fmt.Errorf("the node did not accept it in %s", acceptTimeout)
		case !replaced:
			lastLedAt = time.Now()
		}
		if reason != nil {
			cancel(reason)
			if err := <-done; err != nil && !errors.Is(err, reason) {
				return fmt.Errorf("%w: %w", reason, err)
			}
			return reason
		}
	}
}
