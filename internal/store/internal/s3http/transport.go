// Package s3http is the HTTP client under package s3store, its only caller. It gives up
// a request that stalls, and tells a cut connection from the end of a reply.
package s3http

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
)

const (
	// RegionHeader names the bucket's region in an error reply.
	RegionHeader = "X-Amz-Bucket-Region"
	// maxErrorBytes bounds the body of an error reply.
	maxErrorBytes = 64 << 10
)

var (
	// ErrStalled says that a request made no progress for Client.MaxStall.
	ErrStalled = errors.New("no progress")
	// ErrCut stands in for io.EOF and io.ErrUnexpectedEOF, which a decoder would
	// take for the end of the object or for damage to it.
	ErrCut = errors.New("the connection closed before the reply was complete")
)

// Transport sends requests. *http.Transport is one.
type Transport interface {
	http.RoundTripper
	CloseIdleConnections()
}

// Through returns a Transport that sends with a program's own client.
func Through(client aws.HTTPClient) Transport { return borrowed{client} }

type borrowed struct{ client aws.HTTPClient }

func (b borrowed) RoundTrip(req *http.Request) (*http.Response, error) { return b.client.Do(req) }

// CloseIdleConnections leaves the program's connections alone.
func (borrowed) CloseIdleConnections() {}

// NewTransport speaks HTTP/1.1 only. There, giving up a request closes its
// connection, while HTTP/2 would send the next one down the same dead path.
func NewTransport(cfg aws.Config) *http.Transport {
	tlsConfig := &tls.Config{MinVersion: tls.VersionTLS12}
	if client, ok := cfg.HTTPClient.(*awshttp.BuildableClient); ok {
		if loaded := client.GetTransport().TLSClientConfig; loaded != nil {
			tlsConfig.RootCAs = loaded.RootCAs // from AWS_CA_BUNDLE
		}
	}
	return &http.Transport{
		Proxy:           http.ProxyFromEnvironment,
		TLSClientConfig: tlsConfig,
		// A dial outlives the request that started it, so it needs its own bounds.
		DialContext:         awshttp.NewBuildableClient().GetDialer().DialContext,
		TLSHandshakeTimeout: 10 * time.Second,
		DisableCompression:  true,
		MaxIdleConnsPerHost: 32,
		// A PUT cannot be resent if the store closes its connection as idle, so
		// we close first.
		IdleConnTimeout: 15 * time.Second,
		// The SDK asks for 100-continue from 2 MiB up. A refusal then arrives as
		// a reply, and not as a reset in the middle of the body.
		ExpectContinueTimeout: time.Second,
	}
}

// Client gives up a request that goes too long without progress. It
// follows no redirects: the signature would not be valid there.
type Client struct {
	Transport Transport
	MaxStall  time.Duration
}

// Do sends one request. It implements aws.HTTPClient.
func (c Client) Do(req *http.Request) (*http.Response, error) {
	w := c.watch(req.Context(), req.URL.Host)
	req = req.WithContext(w.ctx)
	if req.Body != nil && req.Body != http.NoBody {
		req.Body = sentBody{req.Body, w}
	}
	resp, err := c.Transport.RoundTrip(req)
	w.answered()
	if err != nil {
		defer w.cancel(nil)
		return nil, w.explain(err)
	}
	resp.Body = receivedBody{resp.Body, w}
	if resp.StatusCode >= http.StatusMultipleChoices {
		if err := readRefusal(resp); err != nil {
			return nil, err
		}
	}
	return resp, nil
}

// readRefusal takes an error reply into memory. Some stores name the bucket's
// region only in the body, where the SDK drops it, so it is copied to a header.
func readRefusal(resp *http.Response) error {
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxErrorBytes))
	_ = resp.Body.Close()
	if err != nil {
		return err
	}
	resp.Body = io.NopCloser(bytes.NewReader(data))
	var body struct{ Region string }
	if resp.Header.Get(RegionHeader) == "" && xml.Unmarshal(data, &body) == nil {
		resp.Header.Set(RegionHeader, body.Region)
	}
	return nil
}

// watchdog cancels one request when its timer runs out.
type watchdog struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
	stall  time.Duration

	mu       sync.Mutex // guards hasReply, and the timer until that is set
	hasReply bool
}

func (c Client) watch(ctx context.Context, host string) *watchdog {
	w := &watchdog{stall: c.MaxStall}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	w.timer = time.AfterFunc(c.MaxStall, func() {
		// What silenced this connection has likely silenced the idle ones, and
		// each would cost another wait.
		c.Transport.CloseIdleConnections()
		w.cancel(fmt.Errorf("%w with %s for %v", ErrStalled, host, c.MaxStall))
	})
	return w
}

// sent records progress of the request's body. Sending can go on after an early
// reply, and must then leave the timer to the reply's reader.
func (w *watchdog) sent() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.hasReply {
		w.timer.Reset(w.stall)
	}
}

func (w *watchdog) answered() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.hasReply = true
	w.timer.Stop()
}

func (w *watchdog) explain(err error) error {
	switch cause := context.Cause(w.ctx); {
	case errors.Is(cause, ErrStalled):
		return cause
	case cause != nil:
		return w.ctx.Err()
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return ErrCut
	}
	return err
}

type sentBody struct {
	io.ReadCloser
	w *watchdog
}

func (b sentBody) Read(p []byte) (int, error) {
	defer b.w.sent()
	return b.ReadCloser.Read(p)
}

// receivedBody runs the timer only inside Read: a slow caller is no stall.
type receivedBody struct {
	body io.ReadCloser
	w    *watchdog
}

func (b receivedBody) Read(p []byte) (int, error) {
	b.w.timer.Reset(b.w.stall)
	n, err := b.body.Read(p)
	b.w.timer.Stop()
	if err != nil && !errors.Is(err, io.EOF) {
		err = b.w.explain(err)
	}
	return n, err
}

func (b receivedBody) Close() error {
	defer b.w.cancel(nil)
	return b.body.Close()
}
