package s3test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
)

// Proxy forwards S3 requests to a server, counts them and injects faults. Give
// each node its own, so that one can be cut off while the others go on.
//
// Signatures stay valid because the Host header and the path pass unchanged.
type Proxy struct {
	Endpoint
	upstream  *url.URL
	transport *http.Transport
	ctx       context.Context // ends at Close
	cancel    context.CancelFunc
	stop      func()
	handlers  sync.WaitGroup

	mu     sync.Mutex // guards the fields below, and the counters of each Rule
	rules  []*Rule
	counts map[Request]int
	// reads holds the GETs that matched no rule and that the server has yet to answer.
	// Each channel closes when the server has answered.
	reads map[chan struct{}]Request
}

// Request names a kind of request, for counting.
type Request struct {
	Method string // the HTTP method, or "LIST" for a listing
	Key    string // within the bucket; for a listing, its prefix
}

// StartProxy runs a proxy in front of the server at upstreamURL.
func StartProxy(upstreamURL string) (*Proxy, error) {
	upstream, err := url.Parse(upstreamURL)
	if err != nil {
		return nil, fmt.Errorf("parse the upstream URL: %w", err)
	}
	p := &Proxy{
		upstream:  upstream,
		transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64},
		counts:    map[Request]int{},
		reads:     map[chan struct{}]Request{},
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	if p.Endpoint, p.stop, err = serve(http.HandlerFunc(p.handle)); err != nil {
		p.cancel()
		return nil, err
	}
	return p, nil
}

// Close stops the proxy. Requests that it still holds are never delivered.
func (p *Proxy) Close() {
	p.mu.Lock()
	p.cancel()
	p.mu.Unlock()
	p.stop()
	p.handlers.Wait()
	p.transport.CloseIdleConnections()
}

// Count returns how many requests arrived with this method and a key that
// contains key, whatever became of them. An empty string matches all.
func (p *Proxy) Count(method, key string) int {
	total := 0
	for request, n := range p.Counts() {
		if (Match{Method: method, Key: key}).covers(request) {
			total += n
		}
	}
	return total
}

// Counts returns every count since the start or the last ResetCounts.
func (p *Proxy) Counts() map[Request]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.counts)
}

// ResetCounts sets all counts to zero.
func (p *Proxy) ResetCounts() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.counts)
}

// exchange is one request on its way through the faults that matched it.
type exchange struct {
	proxy  *Proxy
	client context.Context // ends when the client hangs up or the proxy closes
	w      http.ResponseWriter
	out    *http.Request

	answered  func()
	dropReply bool
	filters   []func(io.Reader) io.Reader // applied to the reply's body
}

func (p *Proxy) handle(w http.ResponseWriter, r *http.Request) {
	// With the whole body in hand, a held request can outlive its client.
	body, err := io.ReadAll(r.Body)
	if err != nil {
		hangUp()
	}
	read := make(chan struct{})
	rules, open := p.admit(r, read)
	if !open {
		hangUp()
	}
	defer p.handlers.Done()
	defer func() {
		for _, rule := range rules {
			rule.active.Done()
		}
	}()

	out := r.Clone(p.ctx)
	out.RequestURI = ""
	out.URL.Scheme, out.URL.Host = p.upstream.Scheme, p.upstream.Host
	out.Body, out.ContentLength, out.TransferEncoding = http.NoBody, int64(len(body)), nil
	if len(body) > 0 {
		out.Body = io.NopCloser(bytes.NewReader(body))
	}
	x := &exchange{proxy: p, client: r.Context(), w: w, out: out, answered: func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.reads, read)
		close(read)
	}}
	for _, rule := range rules {
		if answered := rule.fault(x, rule.removed); answered {
			return
		}
	}
	x.forward()
}

// admit counts a request and picks its rules, unless the proxy has closed.
func (p *Proxy) admit(r *http.Request, read chan struct{}) (rules []*Rule, open bool) {
	request := Request{Method: r.Method}
	_, request.Key, _ = strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	if r.Method == http.MethodGet && request.Key == "" {
		request = Request{Method: "LIST", Key: r.URL.Query().Get("prefix")}
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		return nil, false
	}
	p.handlers.Add(1)
	p.counts[request]++
	rules = slices.DeleteFunc(slices.Clone(p.rules), func(rule *Rule) bool {
		return !rule.take(request, r.URL.RawQuery)
	})
	if len(rules) == 0 && r.Method == http.MethodGet {
		p.reads[read] = request
	}
	return rules, true
}

func (x *exchange) forward() {
	resp, err := x.proxy.transport.RoundTrip(x.out)
	x.answered()
	if err != nil {
		hangUp()
	}
	defer resp.Body.Close()
	if x.dropReply {
		// CompleteMultipartUpload may do its work after sending the header.
		_, _ = io.Copy(io.Discard, resp.Body)
		hangUp()
	}
	maps.Copy(x.w.Header(), resp.Header)
	x.w.WriteHeader(resp.StatusCode)
	body := io.Reader(resp.Body)
	if resp.StatusCode < http.StatusMultipleChoices {
		for _, filter := range x.filters {
			body = filter(body)
		}
	}
	// Hiding ReadFrom keeps the bytes in the buffer that flush empties.
	if _, err := io.Copy(struct{ io.Writer }{x.w}, body); err != nil {
		x.flush()
		hangUp()
	}
}

func (x *exchange) flush() { _ = http.NewResponseController(x.w).Flush() }

// hangUp leaves the handler and closes the client's connection.
func hangUp() { panic(http.ErrAbortHandler) }
