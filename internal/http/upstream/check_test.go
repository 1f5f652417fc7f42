package upstream

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

var testTimeouts = Timeouts{time.Minute, time.Minute, time.Minute}

func checkOnce(t *testing.T, healthPath string, handler http.HandlerFunc) error {
	t.Helper()
	server := httptest.NewUnstartedServer(handler)
	server.Config.DisableGeneralOptionsHandler = true
	server.Start()
	defer server.Close()
	target, err := url.Parse(server.URL)
	require.OK(t, err)
	a, err := New(target, Checks{Timeouts: testTimeouts, HealthPath: healthPath})
	require.OK(t, err)
	return a.check(t.Context())
}

func TestWhichStatusesAreAnswers(t *testing.T) {
	for status, healthy := range map[int]bool{200: true, 302: true, 400: true, 404: true, 500: true, 502: false, 503: false, 504: false} {
		for path, request := range map[string]string{"": "OPTIONS *", "/up/": "GET /up/", "up?deep=1": "GET /up?deep=1"} {
			var got string
			err := checkOnce(t, path, func(w http.ResponseWriter, r *http.Request) {
				got = r.Method + " " + r.RequestURI
				w.WriteHeader(status)
			})
			require.Equal(t, "the check", got, request)
			require.Equal(t, request+" is answered by "+strconv.Itoa(status), err == nil, healthy || path == "")
		}
	}
}

func TestAServerThatHangsUp(t *testing.T) {
	require.Error(t, checkOnce(t, "", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	require.OK(t, checkOnce(t, "", func(_ http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodHead || r.RequestURI != fallbackPath {
			panic(http.ErrAbortHandler)
		}
	}))
}

func TestBadChecksAreRefused(t *testing.T) {
	target := &url.URL{Scheme: "http", Host: "127.0.0.1:1"}
	_, err := New(target, Checks{Timeouts: testTimeouts, HealthPath: "http://127.0.0.1:2/up"})
	require.Error(t, err, "--health-path must be a path")
	_, err = New(target, Checks{Timeouts: Timeouts{Restart: time.Minute, Start: time.Minute}})
	require.Error(t, err, "at least 1s")
}
