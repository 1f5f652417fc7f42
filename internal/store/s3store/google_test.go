package s3store

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestGoogleIsKnownByItsHost(t *testing.T) {
	for cfg, want := range map[Config]bool{
		{Endpoint: "https://storage.googleapis.com"}:                      true,
		{Endpoint: "https://storage.europe-west3.rep.googleapis.com:443"}: true,
		{Endpoint: "http://127.0.0.1:9000", Dialect: DialectGoogle}:       true,
		{Endpoint: "https://storage.googleapis.com", Dialect: DialectS3}:  false,
		{Endpoint: "https://storage.googleapis.com.example.test"}:         false,
		{}: false,
	} {
		if cfg.isGoogle() != want {
			t.Errorf("%+v: want %v", cfg, want)
		}
	}
}

// Under Amazon's names the signature must equal the SDK's.
func TestSignatureAgreesWithTheSDK(t *testing.T) {
	const hash = "UNSIGNED-PAYLOAD"
	keys, now := aws.Credentials{AccessKeyID: s3test.AccessKey, SecretAccessKey: s3test.SecretKey}, time.Now()
	sdk := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	for _, target := range []string{"/b/k", "/b/a%20b/%C5%BC%2B%25?compose", "/b?prefix=a%20b%2B%2F&list-type=2&delimiter=%2F"} {
		ours, err := http.NewRequest(http.MethodPut, "http://127.0.0.1:9000"+target, nil)
		must(t, err)
		ours.Header.Set("X-Amz-Content-Sha256", hash)
		ours.Header.Set("X-Amz-Storage-Class", "two  words")
		theirs := ours.Clone(t.Context())
		signature{vendor: "AWS4", service: "s3", headerPrefix: "x-amz-"}.sign(ours, keys, hash, "auto", now)
		must(t, sdk.SignHTTP(t.Context(), keys, theirs, hash, "s3", "auto", now))
		if got, want := ours.Header.Get("Authorization"), theirs.Header.Get("Authorization"); got != want {
			t.Errorf("%s:\n got %s\nwant %s", target, got, want)
		}
	}
}

func TestGoogleDialectOnAnotherStoreFails(t *testing.T) {
	startFake(t).Setenv(t.Setenv)
	expect(t, tryPut(t, open(t, Config{Dialect: DialectGoogle}), "k", "x", absent), errPlain)
}

func TestStagedObjectsAreDeletedOrSwept(t *testing.T) {
	proxy := startProxy(t, startDialect(t, s3test.Google()))
	s, ctx := openSized(t, Config{Dialect: DialectGoogle}, smallSize), t.Context()
	content := storetest.Noise(1, 2*smallSize.PartBytes)
	put := func(key string) error { return s.PutStream(ctx, key, strings.NewReader(content), 0, "") }
	sweeps := func(dir string, fromNow time.Duration, want int) {
		t.Helper()
		if n, err := s.Sweep(ctx, dir, time.Now().Add(fromNow), storetest.AnyKey); n != want || err != nil {
			t.Errorf("swept %d from %q, %v; want %d", n, dir, err, want)
		}
	}

	must(t, put("d/0/a&b"))
	expect(t, put("d/0/a&b"), store.ErrCondition)
	proxy.Add(s3test.Match{Query: "compose", Times: 1}, s3test.Status(503))
	expect(t, put("d/0/failed"), errPlain)
	sweeps("", time.Hour, 0)

	proxy.Add(s3test.Match{Method: "DELETE", Times: 1}, s3test.Status(503))
	must(t, put("d/0/kept"))
	sweeps("d/", -time.Hour, 0)
	sweeps("e/", time.Hour, 0)
	sweeps("d/", time.Hour, 1)
	sweeps("d/", time.Hour, 0)
	storetest.Holds(t, s, "d/0/kept", content)
}
