package s3store

import (
	"context"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

// openUnprobed returns a store to which large is a large body.
func openUnprobed(t *testing.T, cfg Config) (s *s3Store, large string) {
	s = open(t, cfg)
	s.limits.singlePutBytes, s.limits.partBytes = 1000, 1000
	return s, storetest.Noise(1, 2500)
}

func expectProbe(t *testing.T, s *s3Store, want bool) {
	t.Helper()
	if honoured, err := s.ProbeMultipart(t.Context()); honoured != want || err != nil {
		t.Errorf("the probe gave %v, %v; want %v", honoured, err, want)
	}
}

func TestMultipartProbeOnEachProvider(t *testing.T) {
	for name, c := range map[string]struct {
		server   s3test.Dialect
		dialect  string
		honoured bool
	}{
		"AWS":     {server: s3test.AWS(), honoured: true},
		"Express": {server: s3test.Express(), honoured: true},
		"R2":      {server: s3test.R2(time.Second), honoured: true},
		"Ceph":    {server: s3test.Ceph(), honoured: true},
		"Google":  {server: s3test.Google(), dialect: DialectGoogle, honoured: true},
		"OldCeph": {server: s3test.OldCeph()},
		"Garage":  {server: s3test.Garage()},
		"B2":      {server: s3test.B2()},
	} {
		t.Run(name, func(t *testing.T) {
			startDialect(t, c.server)
			s := open(t, Config{Bucket: c.server.Bucket(), Dialect: c.dialect})
			expectProbe(t, s, c.honoured)
			if left, err := s.List(t.Context(), probeDir, "", 0); err != nil || len(left) > 0 {
				t.Errorf("left %v, %v", left, err)
			}
			noUploadRemains(t, s)
		})
	}
}

func TestMultipartProbeOnVersity(t *testing.T) {
	startVersity(t).Setenv(t.Setenv)
	s := open(t, Config{})
	expectProbe(t, s, true)
	noUploadRemains(t, s)
}

func TestLargeWritesKeepTheirConditionWhateverTheProbeMeets(t *testing.T) {
	completions := func(key string, skip int) s3test.Match {
		return s3test.Match{Method: "POST", Key: key, Query: "uploadId", Skip: skip}
	}
	for name, c := range map[string]struct {
		match s3test.Match
		fault s3test.Fault
		known bool
	}{
		"ignored":            {completions("", 0), s3test.StripConditions(), true},
		"ignored in a race":  {completions("", 1), s3test.StripConditions(), true},
		"not implemented":    {completions("", 0), s3test.Status(http.StatusNotImplemented), true},
		"always refused":     {completions("", 0), s3test.Status(http.StatusPreconditionFailed), true},
		"overloaded":         {completions(probeDir, 0), s3test.Status(http.StatusServiceUnavailable), false},
		"all racers collide": {completions(probeDir, 1), s3test.Status(http.StatusConflict), false},
		"replies lost":       {completions(probeDir, 0), s3test.DropReply(), false},
		"denied":             {s3test.Match{Key: probeDir}, s3test.Status(http.StatusForbidden), false},
		"silent":             {completions(probeDir, 0), s3test.Hang(), false},
	} {
		t.Run(name, func(t *testing.T) {
			proxy := startProxy(t, startFake(t))
			s, large := openUnprobed(t, Config{})
			if name == "silent" {
				s.limits.probe = 50 * time.Millisecond
			}
			rule := proxy.Add(c.match, c.fault)
			dir := t.TempDir()
			storetest.Put(t, s, "db/put", large, absent)
			must(t, s.PutStream(t.Context(), "db/streamed", strings.NewReader(large), 0, dir))
			expect(t, tryPut(t, s, "db/streamed", large+"x", absent), store.ErrCondition)
			expect(t, s.PutStream(t.Context(), "db/put", strings.NewReader(large+"x"), 0, dir), store.ErrCondition)
			storetest.Holds(t, s, "db/put", large)
			storetest.Holds(t, s, "db/streamed", large)
			if left, err := os.ReadDir(dir); proxy.Count("POST", "db/") != 0 || len(left) > 0 || err != nil {
				t.Errorf("requests %v left %v, %v", proxy.Counts(), left, err)
			}

			// Only a clear answer is kept.
			s.completion.running.Wait()
			rule.Remove()
			s.limits.probe = defaultLimits.probe
			expectProbe(t, s, !c.known)
		})
	}
}

func TestMultipartIsProbedOnceAndOnlyWhenNeeded(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	s, large := openUnprobed(t, Config{})
	etag := storetest.Put(t, s, "db/small", "x", absent)
	must(t, s.PutStream(t.Context(), "db/small-stream", strings.NewReader("x"), 1<<30, ""))
	storetest.Put(t, s, "db/small", large, store.Condition{ETag: etag})
	if proxy.Count("", probeDir) != 0 || proxy.Count("POST", "") != 0 {
		t.Fatalf("requests: %v", proxy.Counts())
	}
	var writers sync.WaitGroup
	for _, key := range []string{"db/a", "db/b", "db/c"} {
		writers.Go(func() {
			if err := tryPut(t, s, key, large, absent); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	s.completion.running.Wait()
	// Each upload is started and completed by a POST.
	before := proxy.Count("POST", "db/")
	storetest.Put(t, s, "db/d", large, absent)
	if probes, uploads := proxy.Count("POST", probeDir)/2, (proxy.Count("POST", "db/")-before)/2; probes != 1+probeRacers || uploads != 1 {
		t.Errorf("%d uploads for the probe, and %d after it", probes, uploads)
	}
}

func TestLargePutAndCloseDoNotWaitForTheProbe(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	s, large := openUnprobed(t, Config{})
	s.limits.probe = time.Hour
	s.completion.lock <- struct{}{} // so no probe can end by itself
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, err := s.Put(ctx, "db/k", store.Bytes([]byte(large)), absent)
	must(t, err)
	storetest.Holds(t, s, "db/k", large)
	s.Close()
	if s.completion.background != nil || proxy.Count("POST", "db/") != 0 {
		t.Errorf("the probe still runs, or the object went in parts: %v", proxy.Counts())
	}
}

func TestLargePutToATakenKeyLosesWhateverElseFails(t *testing.T) {
	for name, match := range map[string]s3test.Match{
		"the store hangs up on the body": {Method: "PUT", Key: "db/k"},
		"the key cannot be read":         {Method: "GET", Key: "db/k"},
	} {
		t.Run(name, func(t *testing.T) {
			proxy := startProxy(t, startDialect(t, s3test.OldCeph()))
			s, large := openUnprobed(t, Config{Prefix: "p"})
			storetest.Put(t, s, "db/k", "fence", absent)
			rule := proxy.Add(match, s3test.Refuse())
			expect(t, tryPut(t, s, "db/k", large, absent), store.ErrCondition)
			expect(t, s.PutStream(t.Context(), "db/k", strings.NewReader(large), 0, ""), store.ErrCondition)
			rule.Remove()
			storetest.Holds(t, s, "db/k", "fence")
		})
	}
}

func TestWhatNoSinglePutCanCarryIsRefused(t *testing.T) {
	proxy := startProxy(t, startDialect(t, s3test.OldCeph()))
	s, large := openUnprobed(t, Config{})
	s.limits.maxPutBytes = 2000
	for _, err := range []error{tryPut(t, s, "db/k", large, absent), s.PutStream(t.Context(), "db/k", strings.NewReader(large), 0, "")} {
		expect(t, err, errPlain)
		if !strings.Contains(err.Error(), "upgrade the store") {
			t.Error(err)
		}
	}
	err := s.PutStream(t.Context(), "db/k", strings.NewReader(large[:2000]), 0, filepath.Join(t.TempDir(), "missing"))
	expect(t, err, errPlain)
	if !strings.Contains(err.Error(), "missing") || proxy.Count("", "db/") != 0 {
		t.Errorf("%v after %v", err, proxy.Counts())
	}
	must(t, s.PutStream(t.Context(), "db/k", strings.NewReader(large[:2000]), 0, ""))
	storetest.Holds(t, s, "db/k", large[:2000])
	storetest.Put(t, s, "db/unconditional", large, always)
}
