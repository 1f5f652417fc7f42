package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestSmallStreamIsOneRequest(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	must(t, open(t, Config{}).PutStream(t.Context(), "k", strings.NewReader("x"), math.MaxInt64, ""))
	if n := proxy.Count("", ""); n != 1 {
		t.Errorf("requests: %v", proxy.Counts())
	}
}

func TestStreamedPartsAreEqualAndInOrder(t *testing.T) {
	startDialect(t, s3test.R2(0))
	s := open(t, Config{})
	s.limits.partBytes = 1000
	content := storetest.Noise(1, 20_500)
	must(t, s.PutStream(t.Context(), "k", strings.NewReader(content), 0, ""))
	storetest.Holds(t, s, "k", content)
}

func TestStreamReadsNoFurtherThanItsBuffers(t *testing.T) {
	proxy, s := multipartStore(t)
	s.limits.streamBytes = 2500
	rule := proxy.Add(s3test.Match{Method: "PUT"}, s3test.Hang())
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		_ = rule.Wait(ctx, 2)
		cancel()
	}()
	body := strings.NewReader(storetest.Noise(1, 20_000))
	if err := s.PutStream(ctx, "k", body, 0, ""); !errors.Is(err, context.Canceled) || body.Len() != 18_000 {
		t.Errorf("%v with %d bytes unread", err, body.Len())
	}
	noUploadRemains(t, s)
}

func TestStreamWithAFailedPartIsAborted(t *testing.T) {
	proxy, s := multipartStore(t)
	proxy.Add(s3test.Match{Query: "partNumber=3"}, s3test.Status(403))
	expect(t, s.PutStream(t.Context(), "k", strings.NewReader(storetest.Noise(1, 6500)), 0, ""), store.ErrSetup)
	_, err := s.Get(t.Context(), "k")
	expect(t, err, store.ErrNotFound)
	noUploadRemains(t, s)
}

func TestStreamedPartsSuitTheHint(t *testing.T) {
	for _, hint := range []int64{-1, 0, 10 << 30, 250 << 30, maxObjectBytes, math.MaxInt64} {
		size := streamPartSize(hint, defaultLimits)
		tooFew := size*maxParts < min(hint, maxObjectBytes)*5/4
		if tooFew || size < 5<<20 || size > 5<<30 || (hint <= 250<<30 && size > defaultLimits.streamBytes) {
			t.Errorf("a hint of %d gets parts of %d", hint, size)
		}
	}
}

func TestSweepFollowsPagesAndSparesWhatItCannotDate(t *testing.T) {
	upload := func(key, initiated string) string {
		return fmt.Sprintf("<Upload><Key>%s</Key><UploadId>1</UploadId>%s</Upload>", key, initiated)
	}
	const old = "<Initiated>2020-01-01T00:00:00Z</Initiated>"
	pages := map[string]string{
		"":    "<IsTruncated>true</IsTruncated><NextKeyMarker>p/b</NextKeyMarker>" + upload("p/a", old) + upload("p/b", ""),
		"p/b": upload("p/ended", old) + upload("p/z", old) + upload("q/outside", old),
	}
	aborted := make(chan string, 10)
	startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		switch key := strings.TrimPrefix(r.URL.Path, "/"+s3test.Bucket+"/"); {
		case r.Method == http.MethodGet:
			_, _ = fmt.Fprintf(w, "<ListMultipartUploadsResult>%s</ListMultipartUploadsResult>", pages[r.URL.Query().Get("key-marker")])
		case key == "p/ended":
			w.WriteHeader(http.StatusNotFound)
			_, _ = io.WriteString(w, "<Error><Code>NoSuchUpload</Code></Error>")
		default:
			aborted <- key
			w.WriteHeader(http.StatusNoContent)
		}
	})
	n, err := open(t, Config{Prefix: "p"}).Sweep(t.Context(), "", time.Now(), storetest.AnyKey)
	if n != 2 || err != nil || len(aborted) != 2 || <-aborted != "p/a" || <-aborted != "p/z" {
		t.Errorf("swept %d, %v", n, err)
	}
}

func TestDeniedSweepNamesItsPermissions(t *testing.T) {
	startProxy(t, startFake(t)).Add(s3test.Match{}, s3test.Status(403))
	_, err := open(t, Config{}).Sweep(t.Context(), "", time.Now(), storetest.AnyKey)
	expectSetup(t, err, "s3:ListBucketMultipartUploads")
}
