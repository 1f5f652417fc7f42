package s3store

import (
	"crypto/rand"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/s3http"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

var always, absent = store.Condition{}, store.Condition{Absent: true}

// smallSize suits gofakes3, which allows tiny parts.
var smallSize = storetest.Traits{PartBytes: 64 << 10, PageKeys: s3test.DialectPageKeys}

func TestContractOnFake(t *testing.T) {
	testContract(t, startFake(t), storetest.Traits{PartBytes: smallSize.PartBytes, PageKeys: maxPageKeys})
}

func TestContractOnVersity(t *testing.T) { testContract(t, startVersity(t), storetest.FullSize) }

func testContract(t *testing.T, server *s3test.Server, traits storetest.Traits) {
	server.Setenv(t.Setenv)
	storetest.Run(t, traits, func(t *testing.T) store.Store { return openSized(t, Config{}, traits) })
}

// openSized returns an empty store that has the traits.
func openSized(t *testing.T, cfg Config, traits storetest.Traits) *s3Store {
	cfg.Prefix = "some where/" + rand.Text()
	s, part := open(t, cfg), int64(traits.PartBytes)
	s.limits.singlePutBytes, s.limits.partBytes, s.limits.streamBytes = part, part, part
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startFake(t *testing.T) *s3test.Server {
	server, err := s3test.StartFake()
	must(t, err)
	t.Cleanup(server.Close)
	return server
}

func startVersity(t *testing.T) *s3test.Server {
	server, err := s3test.StartVersity("", t.TempDir())
	must(t, err)
	t.Cleanup(server.Close)
	return server
}

// startProxy points the environment at a new proxy in front of server.
func startProxy(t *testing.T, server *s3test.Server) *s3test.Proxy {
	proxy, err := s3test.StartProxy(server.URL)
	must(t, err)
	t.Cleanup(proxy.Close)
	proxy.Setenv(t.Setenv)
	return proxy
}

// startHandler points the environment at a server that imitates one oddity.
func startHandler(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	s3test.Endpoint{URL: server.URL}.Setenv(t.Setenv)
	return server
}

func open(t *testing.T, cfg Config) *s3Store {
	t.Helper()
	if cfg.Bucket == "" {
		cfg.Bucket = s3test.Bucket
	}
	s, err := newStore(t.Context(), cfg, defaultLimits)
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func tryPut(t *testing.T, s store.Store, key, content string, cond store.Condition) error {
	_, err := s.Put(t.Context(), key, store.Bytes([]byte(content)), cond)
	return err
}

// errPlain stands for an error that wraps none of the sentinels.
var errPlain = errors.New("a plain error")

// expect demands an error that wraps want and no other sentinel.
func expect(t *testing.T, err, want error) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want %q", want)
	}
	for _, sentinel := range []error{store.ErrNotFound, store.ErrCondition, store.ErrSetup, errors.ErrUnsupported, s3http.ErrStalled} {
		if errors.Is(err, sentinel) != errors.Is(want, sentinel) {
			t.Fatalf("got %q, want %q", err, want)
		}
	}
}
