package s3store

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/probe"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

const shortPause = 5 * time.Millisecond

func startDialect(t *testing.T, d s3test.Dialect) *s3test.Server {
	server, err := s3test.StartDialect(d)
	must(t, err)
	t.Cleanup(server.Close)
	server.Setenv(t.Setenv)
	return server
}

// retrying sends a write again after a 409 or a 429, as a store's callers do.
type retrying struct{ *s3Store }

func pauseIfRetryable(err error) bool {
	var reply *refusal
	if !errors.As(err, &reply) || (reply.status != http.StatusConflict && reply.status != http.StatusTooManyRequests) {
		return false
	}
	time.Sleep(shortPause)
	return true
}

func (s retrying) Put(ctx context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	for {
		if etag, err := s.s3Store.Put(ctx, key, body, cond); !pauseIfRetryable(err) {
			return etag, err
		}
	}
}

// PutStream cannot read its body twice, so it waits out any pause beforehand.
func (s retrying) PutStream(ctx context.Context, key string, body io.Reader, sizeHint int64, spillDir string) error {
	time.Sleep(shortPause)
	return s.s3Store.PutStream(ctx, key, body, sizeHint, spillDir)
}

func TestContractOnDialects(t *testing.T) {
	for name, c := range map[string]struct {
		server       s3test.Dialect
		dialect      string
		hidesUploads bool
	}{
		"AWS":     {server: s3test.AWS()},
		"Express": {server: s3test.Express()},
		"R2":      {server: s3test.R2(shortPause)},
		"MinIO":   {server: s3test.MinIO(), hidesUploads: true},
		"Ceph":    {server: s3test.Ceph()},
		"OldCeph": {server: s3test.OldCeph(), hidesUploads: true}, // no multipart upload is made there
		"Google":  {server: s3test.Google(), dialect: DialectGoogle},
	} {
		t.Run(name, func(t *testing.T) {
			startDialect(t, c.server)
			cfg, traits := Config{Bucket: c.server.Bucket(), Dialect: c.dialect}, smallSize
			traits.HidesUploads = c.hidesUploads
			storetest.Run(t, traits, func(t *testing.T) store.Store { return retrying{openSized(t, cfg, traits)} })
			// R2's pause would hold the probe for seconds, so R2's probe has a test of its own.
			if name != "R2" {
				must(t, probe.Conditions(t.Context(), open(t, cfg)))
			}
		})
	}
}

func TestProbeWaitsOutOneWriteASecond(t *testing.T) {
	startDialect(t, s3test.R2(time.Second))
	must(t, probe.Conditions(t.Context(), open(t, Config{})))
}

func TestProbeRefusesUnsafeDialects(t *testing.T) {
	for cause, d := range map[string]s3test.Dialect{
		"does not implement If-None-Match": s3test.B2(),
		"racing writes with If-None-Match": s3test.Garage(),
	} {
		startDialect(t, d)
		s := open(t, Config{})
		if err := probe.Conditions(t.Context(), s); !errors.Is(err, probe.ErrUnsafe) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%v, want ErrUnsafe for %q", err, cause)
		}
		// A follower needs no conditions.
		storetest.Put(t, s, "k", "x", always)
		storetest.Holds(t, s, "k", "x")
	}
}

func TestHTTPSDialectRefusesWhatTheSDKWouldSend(t *testing.T) {
	startDialect(t, s3test.R2(0))
	s := open(t, Config{})
	_, err := call(t.Context(), s, (*s3.Client).PutObject, func() *s3.PutObjectInput {
		return &s3.PutObjectInput{Bucket: &s.bucket, Key: aws.String("k"), Body: strings.NewReader("x")}
	}, func(o *s3.Options) { o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenSupported })
	if !hasCode(err, "InvalidRequest") {
		t.Errorf("a body with a trailer: %v", err)
	}
	t.Setenv("AWS_CA_BUNDLE", "")
	expect(t, tryPut(t, open(t, Config{}), "k", "x", absent), errPlain)
}

func TestBareETagsAreLearnedOnce(t *testing.T) {
	proxy := startProxy(t, startDialect(t, s3test.Ceph()))
	s := open(t, Config{})
	etag := storetest.Put(t, s, "k", "0", absent)
	for _, content := range []string{"1", "2", "3"} {
		etag = storetest.Put(t, s, "k", content, store.Condition{ETag: etag})
	}
	if puts, gets := proxy.Count("PUT", ""), proxy.Count("GET", ""); puts != 5 || gets != 1 {
		t.Errorf("%d PUTs and %d GETs, want one more of each than the four writes", puts, gets)
	}
}

func TestStaleETagIsNeverSentBare(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	s := open(t, Config{})
	stale := store.Condition{ETag: storetest.Put(t, s, "k", "old", absent)}
	storetest.Put(t, s, "k", "new", always)
	proxy.ResetCounts()
	expect(t, tryPut(t, s, "k", "x", stale), store.ErrCondition)
	proxy.Add(s3test.Match{Method: "GET"}, s3test.Status(503))
	expect(t, tryPut(t, s, "k", "x", stale), errPlain)
	if n := proxy.Count("PUT", ""); n != 2 {
		t.Errorf("two writes made %d PUTs", n)
	}
}
