package libsql

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync"
	"testing"
)

// balancer gives each request to the next of its nodes, whatever connection it came on.
type balancer struct {
	url string
	// Closing resume answers GET /resume, on which a client waits for the test.
	resume chan struct{}

	mu    sync.Mutex // guards nodes and next
	nodes []*url.URL
	next  int
}

func startBalancer(t *testing.T, nodes ...*server) *balancer {
	b := &balancer{resume: make(chan struct{})}
	b.use(nodes...)
	mux := http.NewServeMux()
	mux.Handle("/", &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(b.pick()) }})
	mux.HandleFunc("GET /resume", func(http.ResponseWriter, *http.Request) {
		select {
		case <-b.resume:
		case <-t.Context().Done():
		}
	})
	front := httptest.NewServer(mux)
	t.Cleanup(front.Close)
	b.url = front.URL
	return b
}

// use replaces the nodes, as a health check would. The first gets the next request.
func (b *balancer) use(nodes ...*server) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.nodes, b.next = nil, 0
	for _, node := range nodes {
		b.nodes = append(b.nodes, node.url)
	}
}

func (b *balancer) pick() *url.URL {
	b.mu.Lock()
	defer b.mu.Unlock()
	node := b.nodes[b.next]
	b.next = (b.next + 1) % len(b.nodes)
	return node
}
