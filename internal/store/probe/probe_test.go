package probe

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/dirstore"
	"github.com/walrust-go/walrust/internal/store/s3store"
	"github.com/walrust-go/walrust/test/s3test"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func behindProxy(t *testing.T, server *s3test.Server) (*s3test.Proxy, store.Store) {
	proxy, err := s3test.StartProxy(server.URL)
	must(t, err)
	t.Cleanup(proxy.Close)
	proxy.Setenv(t.Setenv)
	s, err := s3store.New(t.Context(), s3store.Config{Bucket: s3test.Bucket})
	must(t, err)
	return proxy, s
}

func TestSoundStoresPassAndKeepNothing(t *testing.T) {
	server, err := s3test.StartVersity("", t.TempDir())
	must(t, err)
	defer server.Close()
	proxy, bucket := behindProxy(t, server)
	for _, s := range []store.Store{bucket, dirstore.New(t.TempDir())} {
		must(t, Conditions(t.Context(), s))
		if left, err := s.List(t.Context(), Dir, "", 0); err != nil || len(left) > 0 {
			t.Errorf("left %v, %v", left, err)
		}
	}
	if puts, deletes := proxy.Count("PUT", Dir), proxy.Count("DELETE", Dir); puts != 2*racers+2 || deletes != 1 {
		t.Errorf("%d PUTs and %d DELETEs", puts, deletes)
	}
}

func TestFaults(t *testing.T) {
	server, err := s3test.StartFake()
	must(t, err)
	defer server.Close()
	const safe, unsafe, retry = "safe", "unsafe", "retry"
	put := func(skip, times int) s3test.Match { return s3test.Match{Method: "PUT", Skip: skip, Times: times} }
	for name, c := range map[string]struct {
		match s3test.Match
		fault s3test.Fault
		want  string
	}{
		"conditions ignored":            {put(0, 0), s3test.StripConditions(), unsafe},
		"If-Match ignored":              {put(racers, racers), s3test.StripConditions(), unsafe},
		"one late write let through":    {put(2*racers+1, 0), s3test.StripConditions(), unsafe},
		"not implemented":               {put(0, 0), s3test.Status(501), unsafe},
		"If-Match not implemented":      {put(racers, 0), s3test.Status(501), unsafe},
		"If-Match never matches":        {put(racers, 0), s3test.Status(412), unsafe},
		"replies lost":                  {put(0, 0), s3test.DropReply(), retry},
		"replies to If-Match lost":      {put(racers, racers), s3test.DropReply(), retry},
		"replies to late writes lost":   {put(2*racers, 0), s3test.DropReply(), retry},
		"all conflict":                  {put(0, 0), s3test.Status(409), retry},
		"overloaded":                    {put(racers, 0), s3test.Status(503), retry},
		"writes denied":                 {put(0, 0), s3test.Status(403), retry},
		"losers conflict":               {put(0, racers-1), s3test.Status(409), safe},
		"second write to key throttled": {put(racers, racers), s3test.Status(429), safe},
		"delete denied":                 {s3test.Match{Method: "DELETE"}, s3test.Status(403), safe},
	} {
		t.Run(name, func(t *testing.T) {
			proxy, s := behindProxy(t, server)
			rule := proxy.Add(c.match, c.fault)
			err := Conditions(t.Context(), s)
			got := retry
			if err == nil {
				got = safe
			} else if errors.Is(err, ErrUnsafe) {
				got = unsafe
			}
			if got != c.want || rule.Hits() == 0 {
				t.Errorf("%s (%v) after %d faults, want %s", got, err, rule.Hits(), c.want)
			}
		})
	}
}

// checkThenWrite honours conditions in sequence but not in a race.
type checkThenWrite struct {
	store.Store
	calls   atomic.Int32
	checked sync.WaitGroup
}

func (s *checkThenWrite) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	if s.calls.Add(1) <= racers {
		s.checked.Done()
		s.checked.Wait()
		cond = store.Condition{}
	}
	return s.Store.Put(ctx, key, body, cond)
}

func TestStoreThatFailsOnlyInARaceIsUnsafe(t *testing.T) {
	s := &checkThenWrite{Store: dirstore.New(t.TempDir())}
	s.checked.Add(racers)
	if err := Conditions(t.Context(), s); !errors.Is(err, ErrUnsafe) || !strings.Contains(err.Error(), "racing writes with If-None-Match") {
		t.Fatal(err)
	}
}
