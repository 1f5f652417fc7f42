package s3store

import (
	"crypto/rand"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/walrust-go/walrust/internal/s3test"
	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/storetest"
)

var always, absent = store.Condition{}, store.Condition{Absent: true}

func TestContractOnFake(t *testing.T)    { testContract(t, startFake(t)) }
func TestContractOnVersity(t *testing.T) { testContract(t, startVersity(t)) }

func testContract(t *testing.T, server *s3test.Server) {
	server.Setenv(t.Setenv)
	storetest.Run(t, storetest.MinPartBytes, func(t *testing.T) store.Store {
		s := open(t, Config{Prefix: "some where/" + rand.Text()})
		s.limits.singlePutBytes, s.limits.partBytes = storetest.MinPartBytes, storetest.MinPartBytes
		s.limits.streamBytes = storetest.MinPartBytes
		return s
	})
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
	t.Cleanup(s.http.transport.CloseIdleConnections)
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
	for _, sentinel := range []error{store.ErrNotFound, store.ErrCondition, store.ErrSetup, errors.ErrUnsupported, errStalled} {
		if errors.Is(err, sentinel) != errors.Is(want, sentinel) {
			t.Fatalf("got %q, want %q", err, want)
		}
	}
}
