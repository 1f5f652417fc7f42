package s3store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/s3http"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

const shortStall = 300 * time.Millisecond

// openWithShortStall returns a store that notices a stall quickly.
func openWithShortStall(t *testing.T) *s3Store {
	s := open(t, Config{})
	s.http.MaxStall = shortStall
	return s
}

func TestRefusalsAreClassifiedAfterOneRequest(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	s := open(t, Config{})
	match := store.Condition{ETag: `"x"`}
	for _, c := range []struct {
		status   int
		code     string
		cond     store.Condition
		put, get error
	}{
		{412, "PreconditionFailed", absent, store.ErrCondition, errPlain},
		{412, "PreconditionFailed", always, errPlain, errPlain},
		{404, "NoSuchKey", match, store.ErrCondition, store.ErrNotFound},
		{404, "NoSuchKey", absent, errPlain, store.ErrNotFound},
		{404, "", match, errPlain, errPlain},
		{404, "NoSuchBucket", match, store.ErrSetup, store.ErrSetup},
		{403, "AccessDenied", absent, store.ErrSetup, store.ErrSetup},
		{400, "ExpiredToken", absent, store.ErrSetup, store.ErrSetup},
		{301, "PermanentRedirect", absent, store.ErrSetup, store.ErrSetup},
		{409, "ConditionalRequestConflict", absent, errPlain, errPlain},
		{429, "TooManyRequests", match, errPlain, errPlain},
		{500, "InternalError", absent, errPlain, errPlain},
		{503, "SlowDown", absent, errPlain, errPlain},
		{501, "NotImplemented", absent, errors.ErrUnsupported, errors.ErrUnsupported},
	} {
		t.Run(fmt.Sprint(c.status, c.code), func(t *testing.T) {
			rule := proxy.Add(s3test.Match{}, s3test.StatusCode(c.status, c.code))
			defer rule.Remove()
			expect(t, tryPut(t, s, "k", "x", c.cond), c.put)
			_, err := s.Get(t.Context(), "k")
			expect(t, err, c.get)
			if rule.Hits() != 2 {
				t.Errorf("two calls made %d requests", rule.Hits())
			}
		})
	}
}

func TestLostReplyIsNotALostCondition(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	s := open(t, Config{})
	// net/http is most likely to resend on a connection that it has used before.
	storetest.Put(t, s, "warm", "", always)
	for key, content := range map[string]string{"full": "mine", "empty": ""} {
		proxy.Add(s3test.Match{Method: "PUT", Times: 1}, s3test.DropReply())
		expect(t, tryPut(t, s, key, content, absent), errPlain)
		storetest.Holds(t, s, key, content)
		if n := proxy.Count("PUT", key); n != 1 {
			t.Errorf("%s: %d PUTs", key, n)
		}
	}
}

func TestGetSurvivesADeadKeptAliveConnection(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	s := open(t, Config{})
	storetest.Put(t, s, "k", "x", always)
	// The second round finds the connection of a GET, which must be reusable too.
	for range 2 {
		rule := proxy.Add(s3test.Match{Times: 1}, s3test.Refuse())
		storetest.Holds(t, s, "k", "x")
		if rule.Hits() != 1 {
			t.Fatal("the connection was not killed")
		}
	}
}

func TestEveryCallGivesUpOnSilenceAndRecovers(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	s, ctx := openWithShortStall(t), t.Context()
	proxy.Add(s3test.Match{}, s3test.Hang())
	_, getErr := s.Get(ctx, "k")
	_, listErr := s.List(ctx, "d/", "", 0)
	for _, err := range []error{getErr, listErr, tryPut(t, s, "k", "x", absent), s.Delete(ctx, "k")} {
		expect(t, err, s3http.ErrStalled)
	}
	proxy.Heal()
	s.http.MaxStall = defaultLimits.stall
	storetest.Put(t, s, "k", "x", absent)
}

func TestDeadlineEndsAHungCall(t *testing.T) {
	startProxy(t, startFake(t)).Add(s3test.Match{}, s3test.Hang())
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := open(t, Config{}).Get(ctx, "k"); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatal(err)
	}
}

func TestBrokenBodyIsNeverAnEnd(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	storetest.Put(t, open(t, Config{}), "d/k", storetest.Noise(1, 1000), always)
	s := openWithShortStall(t)
	for want, fault := range map[error]s3test.Fault{s3http.ErrCut: s3test.CutBody(100), s3http.ErrStalled: s3test.StallBody(100)} {
		rule := proxy.Add(s3test.Match{}, fault)
		obj, err := s.Get(t.Context(), "d/k")
		must(t, err)
		got, err := io.ReadAll(obj)
		if len(got) != 100 || !errors.Is(err, want) || errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("read %d bytes, %v; want %v", len(got), err, want)
		}
		must(t, obj.Close())
		if entries, err := s.List(t.Context(), "d/", "", 0); err == nil {
			t.Errorf("a broken listing gave %v", entries)
		}
		rule.Remove()
	}
}

// slowReader yields a byte at a time, pausing before each.
type slowReader struct {
	io.Reader
	pause time.Duration
}

func (r slowReader) Read(p []byte) (int, error) {
	time.Sleep(r.pause)
	return r.Reader.Read(p[:1])
}

func TestSlowProgressIsNoStall(t *testing.T) {
	const content = "0123456789abcde"
	trickle := func() io.Reader { return slowReader{strings.NewReader(content), shortStall / 10} }
	server := startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		for _, b := range []byte(content) {
			_, _ = w.Write([]byte{b})
			_ = http.NewResponseController(w).Flush()
			time.Sleep(shortStall / 10)
		}
	})
	req, err := http.NewRequestWithContext(t.Context(), "PUT", server.URL, trickle())
	must(t, err)
	resp, err := openWithShortStall(t).http.Do(req)
	must(t, err)
	defer resp.Body.Close()
	if got, err := io.ReadAll(resp.Body); err != nil || string(got) != content {
		t.Fatalf("%q, %v", got, err)
	}
}

func TestSlowCallerIsNoStall(t *testing.T) {
	startFake(t).Setenv(t.Setenv)
	content := storetest.Noise(1, 100_000)
	storetest.Put(t, open(t, Config{}), "k", content, always)
	obj, err := openWithShortStall(t).Get(t.Context(), "k")
	must(t, err)
	defer obj.Close()
	pausing := io.LimitReader(slowReader{obj, shortStall * 5 / 4}, 2)
	if got, err := io.ReadAll(io.MultiReader(pausing, obj)); err != nil || string(got) != content {
		t.Fatalf("read %d bytes, %v", len(got), err)
	}
}

func TestRepliesOfAServerThatIsNotS3AreRefused(t *testing.T) {
	startHandler(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>hello</html>") })
	s := open(t, Config{})
	_, listErr := s.List(t.Context(), "d/", "", 0)
	_, rangeErr := s.GetRange(t.Context(), "k", 3, 2)
	for _, err := range []error{listErr, rangeErr, tryPut(t, s, "k", "x", absent)} {
		expect(t, err, errPlain)
	}
}

func TestUnorderedShortPagesAreSorted(t *testing.T) {
	pages := map[string]string{
		"":  `<IsTruncated>true</IsTruncated><NextContinuationToken>1</NextContinuationToken><Contents><Key>d/z</Key></Contents><Contents><Key>d/y</Key></Contents>`,
		"1": `<IsTruncated>true</IsTruncated><NextContinuationToken>2</NextContinuationToken>`,
		"2": `<IsTruncated>false</IsTruncated><Contents><Key>d/b</Key></Contents><Contents><Key>d/a</Key></Contents><Contents><Key>d/</Key></Contents>`,
	}
	startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		switch query := r.URL.Query(); {
		case query.Has("session"):
			_, _ = fmt.Fprintf(w, "<CreateSessionResult><Credentials><AccessKeyId>a</AccessKeyId><SecretAccessKey>b</SecretAccessKey><SessionToken>c</SessionToken><Expiration>%s</Expiration></Credentials></CreateSessionResult>",
				time.Now().Add(time.Hour).UTC().Format(time.RFC3339))
		case query.Has("start-after"):
			w.WriteHeader(http.StatusNotImplemented)
		default:
			_, _ = fmt.Fprintf(w, "<ListBucketResult>%s</ListBucketResult>", pages[query.Get("continuation-token")])
		}
	})
	entries, err := open(t, Config{Bucket: "fast--use1-az4--x-s3"}).List(t.Context(), "d/", "d/a", 2)
	if err != nil || len(entries) != 2 || entries[0].Key != "d/b" || entries[1].Key != "d/y" {
		t.Fatalf("%+v, %v", entries, err)
	}
}

func TestListingThatCannotContinueFails(t *testing.T) {
	var requests atomic.Int32
	startHandler(t, func(w http.ResponseWriter, _ *http.Request) {
		requests.Add(1)
		_, _ = io.WriteString(w, "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>same</NextContinuationToken></ListBucketResult>")
	})
	_, err := open(t, Config{}).List(t.Context(), "d/", "", 0)
	expect(t, err, errPlain)
	if requests.Load() != 2 {
		t.Errorf("%d requests", requests.Load())
	}
}
