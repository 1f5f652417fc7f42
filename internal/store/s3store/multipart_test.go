package s3store

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/s3http"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestMultipartFaults(t *testing.T) {
	secondPart := s3test.Match{Method: "PUT", Query: "partNumber=2"}
	twice := secondPart
	twice.Times = partAttempts - 1
	completion := s3test.Match{Method: "POST", Query: "uploadId"}
	content := storetest.Noise(1, 6500)

	for name, c := range map[string]struct {
		match  s3test.Match
		fault  s3test.Fault
		want   error
		hits   int
		stored bool
	}{
		"part fails for a while":   {twice, s3test.Status(503), nil, partAttempts - 1, true},
		"part loses its reply":     {twice, s3test.DropReply(), nil, partAttempts - 1, true},
		"part keeps failing":       {secondPart, s3test.Status(503), errPlain, partAttempts, false},
		"part is denied":           {secondPart, s3test.Status(403), store.ErrSetup, 1, false},
		"completion conflicts":     {completion, s3test.Status(409), errPlain, 1, false},
		"completion is too late":   {completion, s3test.StatusCode(404, "NoSuchUpload"), errPlain, 1, false},
		"completion fails in 200":  {completion, s3test.StatusCode(200, "InternalError"), errPlain, 1, false},
		"completion loses in 200":  {completion, s3test.StatusCode(200, "PreconditionFailed"), store.ErrCondition, 1, false},
		"completion has no answer": {completion, s3test.DropReply(), errPlain, 1, true},
	} {
		t.Run(name, func(t *testing.T) {
			proxy, s := multipartStore(t)
			rule := proxy.Add(c.match, c.fault)
			if err := tryPut(t, s, "k", content, absent); c.want == nil {
				must(t, err)
			} else {
				expect(t, err, c.want)
			}
			if rule.Hits() != c.hits {
				t.Errorf("%d requests met the fault, want %d", rule.Hits(), c.hits)
			}
			if c.stored {
				storetest.Holds(t, s, "k", content)
			} else {
				_, err := s.Get(t.Context(), "k")
				expect(t, err, store.ErrNotFound)
			}
			noUploadRemains(t, s)
		})
	}
}

func TestCancelledUploadIsAborted(t *testing.T) {
	proxy, s := multipartStore(t)
	rule := proxy.Add(s3test.Match{Method: "PUT"}, s3test.Hang())
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		_ = rule.Wait(ctx, partsInFlight)
		cancel()
	}()
	if _, err := s.Put(ctx, "k", store.Bytes(make([]byte, 20_000)), absent); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	if rule.Hits() != partsInFlight {
		t.Errorf("%d parts were in flight", rule.Hits())
	}
	noUploadRemains(t, s)
}

func TestCompletionMayBeSilentForLonger(t *testing.T) {
	proxy, s := multipartStore(t)
	s.http.MaxStall = shortStall
	rule := proxy.Add(s3test.Match{Method: "POST", Query: "uploadId"}, s3test.Delay(2*shortStall))
	storetest.Put(t, s, "k", storetest.Noise(1, 1500), absent)
	if rule.Hits() != 1 {
		t.Errorf("%d completions", rule.Hits())
	}
}

func TestPartsGrowToStayWithinTheLimit(t *testing.T) {
	preferred := defaultLimits.partBytes
	for _, total := range []int64{preferred + 1, preferred * maxParts, preferred*maxParts + 1, 5 << 40} {
		if size := partSize(total, preferred); size < preferred || size > 5<<30 || size*maxParts < total {
			t.Errorf("%d bytes get parts of %d", total, size)
		}
	}
}

func TestLargeObjectsHaveFewParts(t *testing.T) {
	proxy, s := multipartStore(t)
	s.limits.singlePutBytes, s.limits.partBytes = 10, 10
	parts := proxy.Add(s3test.Match{Method: "PUT"}, s3test.Delay(0))
	content := storetest.Noise(1, 12_000)
	storetest.Put(t, s, "whole", content, absent)
	must(t, s.PutStream(t.Context(), "streamed", strings.NewReader(content), int64(len(content)), ""))
	storetest.Holds(t, s, "whole", content)
	storetest.Holds(t, s, "streamed", content)
	if parts.Hits() != 2*portableParts {
		t.Errorf("two objects took %d parts", parts.Hits())
	}
}

func TestLargerUploadsGetLongerToComplete(t *testing.T) {
	proxy, s := multipartStore(t)
	s.limits.completeStall, s.limits.completeBytes = shortStall, 2000
	proxy.Add(s3test.Match{Method: "POST", Query: "uploadId"}, s3test.Delay(3*shortStall))
	expect(t, tryPut(t, s, "small", storetest.Noise(1, 1500), absent), s3http.ErrStalled)
	storetest.Put(t, s, "large", storetest.Noise(1, 100_000), absent)
}

// multipartStore has tiny parts, which gofakes3 allows. Its probe is over.
func multipartStore(t *testing.T) (*s3test.Proxy, *s3Store) {
	proxy := startProxy(t, startFake(t))
	s := open(t, Config{})
	s.limits.singlePutBytes, s.limits.partBytes = 1000, 1000
	must(t, s.proveCompletion(t.Context()))
	return proxy, s
}

func noUploadRemains(t *testing.T, s *s3Store) {
	t.Helper()
	c, err := s.client(t.Context())
	must(t, err)
	out, err := c.ListMultipartUploads(t.Context(), &s3.ListMultipartUploadsInput{Bucket: &s.bucket})
	must(t, err)
	if len(out.Uploads) > 0 {
		t.Errorf("%d uploads remain", len(out.Uploads))
	}
}
