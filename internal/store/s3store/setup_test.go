package s3store

import (
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/s3http"
	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

const wrongSecret = "wrong-secret-that-must-not-leak"

func expectSetup(t *testing.T, err error, mention string) {
	t.Helper()
	expect(t, err, store.ErrSetup)
	if text := err.Error(); !strings.Contains(text, mention) || strings.Contains(text, wrongSecret) || strings.Contains(text, s3test.SecretKey) {
		t.Errorf("%q must mention %q and no secret", err, mention)
	}
}

func writeFile(t *testing.T, path, format string, args ...any) string {
	must(t, os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o600))
	return path
}

func unsetKeys(t *testing.T) {
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
}

// useProcess makes `cat` of the returned file the source of credentials.
func useProcess(t *testing.T) string {
	unsetKeys(t)
	dir := t.TempDir()
	output := filepath.Join(dir, "output")
	t.Setenv("AWS_CONFIG_FILE", writeFile(t, filepath.Join(dir, "config"), "[default]\ncredential_process = cat %s 2>/dev/null\n", output))
	return output
}

const processOutput = `{"Version":1,"AccessKeyId":%q,"SecretAccessKey":%q}`

func TestRotatedCredentialsHeal(t *testing.T) {
	server := startVersity(t)
	for name, source := range map[string]func(*testing.T) (rotate func(secret string)){
		"environment": func(t *testing.T) func(string) {
			return func(secret string) { t.Setenv("AWS_SECRET_ACCESS_KEY", secret) }
		},
		"file": func(t *testing.T) func(string) {
			unsetKeys(t)
			path := filepath.Join(t.TempDir(), "credentials")
			t.Setenv("AWS_SHARED_CREDENTIALS_FILE", path)
			return func(secret string) {
				writeFile(t, path, "[default]\naws_access_key_id = %s\naws_secret_access_key = %s\n", s3test.AccessKey, secret)
			}
		},
		"process": func(t *testing.T) func(string) {
			path := useProcess(t)
			return func(secret string) { writeFile(t, path, processOutput, s3test.AccessKey, secret) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			server.Setenv(t.Setenv)
			rotate := source(t)
			rotate(wrongSecret)
			s := open(t, Config{Prefix: name})
			s.keys.MinInterval = 0
			expectSetup(t, tryPut(t, s, "k", "x", absent), "credentials were refused")
			rotate(s3test.SecretKey)
			storetest.Put(t, s, "k", "x", absent)
		})
	}
}

func TestMissingCredentialsAreNamedAndHeal(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	unsetKeys(t)
	s := open(t, Config{})
	expectSetup(t, tryPut(t, s, "k", "x", absent), "AWS_ACCESS_KEY_ID")
	if n := proxy.Count("", ""); n != 0 {
		t.Errorf("%d requests without credentials", n)
	}
	proxy.Setenv(t.Setenv)
	storetest.Put(t, s, "k", "x", absent)
}

func TestBrokenCredentialProcessIsNotQuoted(t *testing.T) {
	startFake(t).Setenv(t.Setenv)
	output := useProcess(t)
	s := open(t, Config{})
	expectSetup(t, tryPut(t, s, "k", "x", absent), "exit status 1")
	writeFile(t, output, `{"SecretAccessKey":%q`, wrongSecret)
	expectSetup(t, tryPut(t, s, "k", "x", absent), "credential_process")
}

func TestSlowCredentialProcessDoesNotHoldACall(t *testing.T) {
	startFake(t).Setenv(t.Setenv)
	output := useProcess(t)
	must(t, syscall.Mkfifo(output, 0o600))
	s := open(t, Config{})
	s.keys.MaxWait = 50 * time.Millisecond
	expectSetup(t, tryPut(t, s, "k", "x", absent), "within 50ms")
	// Only the process that is already waiting can read this.
	writeFile(t, output, processOutput, s3test.AccessKey, s3test.SecretKey)
	s.keys.MaxWait = defaultLimits.stall
	storetest.Put(t, s, "k", "x", absent)
}

func TestReloadsArePaced(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	output := writeFile(t, useProcess(t), processOutput, s3test.AccessKey, wrongSecret)
	s := open(t, Config{})
	s.keys.MinInterval = time.Hour
	proxy.Add(s3test.Match{Times: 2}, s3test.Status(403))
	expectSetup(t, tryPut(t, s, "k", "x", absent), "s3:PutObject")
	// From here on another run of the process would fail.
	must(t, os.Remove(output))
	expectSetup(t, tryPut(t, s, "k", "x", absent), "s3:PutObject")
	storetest.Put(t, s, "k", "x", absent)
}

func TestSecretsQuotedByTheStoreAreHidden(t *testing.T) {
	startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusBadRequest)
		_, _ = fmt.Fprintf(w, "<Error><Code>InvalidArgument</Code><Message>bad %s</Message></Error>", r.Header.Get("X-Amz-Security-Token"))
	})
	t.Setenv("AWS_SESSION_TOKEN", wrongSecret)
	if err := tryPut(t, open(t, Config{}), "k", "x", absent); err == nil || !strings.HasSuffix(err.Error(), "bad [hidden]") {
		t.Fatal(err)
	}
}

func TestMissingBucketIsNeverAMissingKey(t *testing.T) {
	for _, server := range []*s3test.Server{startFake(t), startVersity(t)} {
		server.Setenv(t.Setenv)
		s, ctx := open(t, Config{Bucket: "elsewhere"}), t.Context()
		_, getErr := s.Get(ctx, "k")
		_, listErr := s.List(ctx, "d/", "", 0)
		for _, err := range []error{getErr, listErr, tryPut(t, s, "k", "x", store.Condition{ETag: `"x"`}), s.Delete(ctx, "k")} {
			expectSetup(t, err, `"elsewhere" does not exist`)
		}
	}
}

func TestBadConfigurationIsNamed(t *testing.T) {
	for name, c := range map[string]struct{ value, mention string }{
		"AWS_PROFILE":      {"nobody", `"nobody" does not exist`},
		"AWS_CA_BUNDLE":    {filepath.Join(t.TempDir(), "gone.pem"), "gone.pem"},
		"AWS_ENDPOINT_URL": {"http://key:" + wrongSecret + "@127.0.0.1:1", "must not hold credentials"},
	} {
		t.Run(name, func(t *testing.T) {
			startFake(t).Setenv(t.Setenv)
			t.Setenv(name, c.value)
			_, err := New(t.Context(), Config{Bucket: s3test.Bucket})
			expectSetup(t, err, c.mention)
		})
	}
}

func TestEndpointAndRegionSources(t *testing.T) {
	server := startFake(t)
	given, inherited := startProxy(t, server), startProxy(t, server)
	t.Setenv("AWS_ENDPOINT_URL", strings.TrimPrefix(inherited.URL, "http://")+"/")
	t.Setenv("AWS_REGION", "")
	plain, overridden := open(t, Config{}), open(t, Config{Endpoint: given.URL, Region: "auto"})
	if n := given.Count("", "") + inherited.Count("", ""); n != 0 {
		t.Errorf("opening made %d requests", n)
	}
	storetest.Put(t, plain, "a", "x", absent)
	storetest.Put(t, overridden, "b", "x", absent)
	if inherited.Count("", "a") != 1 || given.Count("", "b") != 1 {
		t.Errorf("requests: %v and %v", inherited.Counts(), given.Counts())
	}
	if a, b := *plain.region.Load(), *overridden.region.Load(); a != "us-east-1" || b != "auto" {
		t.Errorf("regions %s and %s", a, b)
	}
}

func TestRegionInAnErrorBodyIsFollowed(t *testing.T) {
	proxy := startProxy(t, startVersity(t))
	s := open(t, Config{Region: "eu-west-3"})
	storetest.Put(t, s, "k", "x", absent)
	storetest.Holds(t, s, "k", "x")
	if puts, gets := proxy.Count("PUT", ""), proxy.Count("GET", ""); puts != 2 || gets != 1 {
		t.Errorf("%d PUTs and %d GETs, want one correction in all", puts, gets)
	}
}

func TestRegionInARedirectIsFollowed(t *testing.T) {
	startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.Header.Get("Authorization"), "/eu-west-3/") {
			w.Header().Set(s3http.RegionHeader, "eu-west-3")
			w.WriteHeader(http.StatusMovedPermanently)
			return
		}
		_, _ = io.WriteString(w, "x")
	})
	storetest.Holds(t, open(t, Config{}), "k", "x")
}

func TestSkewedClockIsCorrected(t *testing.T) {
	startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		now := time.Now().Add(3 * time.Hour).UTC()
		w.Header().Set("Date", now.Format(http.TimeFormat))
		if signed, _ := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date")); now.Sub(signed).Abs() > 15*time.Minute {
			w.WriteHeader(http.StatusForbidden)
			_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", codeClockSkew)
			return
		}
		_, _ = io.WriteString(w, "x")
	})
	storetest.Holds(t, open(t, Config{}), "k", "x")
}

// Over plain HTTP the SDK would send no checksum trailer whatever its settings.
func TestPutOverTLSIsOnePlainRequest(t *testing.T) {
	requests := make(chan string, 10)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		extras := r.Header.Get("Expect") + r.Header.Get("Content-Encoding") + r.Header.Get("X-Amz-Trailer") + r.Header.Get("X-Amz-Checksum-Crc32")
		requests <- fmt.Sprintf("%s %s %d %s [%s]", r.Proto, r.URL.Path, r.ContentLength, body, extras)
		w.Header().Set("ETag", "unquoted")
	}))
	server.EnableHTTP2 = true
	server.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	server.StartTLS()
	defer server.Close()
	s3test.Endpoint{URL: server.URL}.Setenv(t.Setenv)
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	t.Setenv("AWS_CA_BUNDLE", writeFile(t, filepath.Join(t.TempDir(), "ca.pem"), "%s", certificate))

	etag := storetest.Put(t, open(t, Config{Prefix: "p"}), "k", "body", absent)
	if got := <-requests; got != "HTTP/1.1 /walrust-test/p/k 4 body []" || len(requests) > 0 || etag != `"unquoted"` {
		t.Errorf("sent %q and %d more; ETag %s", got, len(requests), etag)
	}
}
