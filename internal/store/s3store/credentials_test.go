package s3store

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

func TestOneDeniedRequestDoesNotCostTheCredentials(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	output := writeFile(t, useProcess(t), processOutput, s3test.AccessKey, s3test.SecretKey)
	s := open(t, Config{})
	storetest.Put(t, s, "k", "x", always)
	must(t, os.Remove(output))
	proxy.Add(s3test.Match{Key: "denied"}, s3test.Status(403))
	expectSetup(t, tryPut(t, s, "denied", "x", always), "s3:PutObject")
	storetest.Put(t, s, "k", "x", always)
}

// The source is a container's endpoint, on loopback. Its credentials last four minutes,
// which the SDK by itself would take for expired.
func TestRequestsGoOnBesideAHungRefreshThatCloseEnds(t *testing.T) {
	startFake(t).Setenv(t.Setenv)
	unsetKeys(t)
	var fetches atomic.Int32
	hung, abandoned := make(chan struct{}), make(chan struct{})
	expires := time.Now().Add(4 * time.Minute).Truncate(time.Second)
	source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if fetches.Add(1) == 1 {
			_, _ = fmt.Fprintf(w, `{"AccessKeyId":%q,"SecretAccessKey":%q,"Token":"dummy","Expiration":%q}`,
				s3test.AccessKey, s3test.SecretKey, expires.Format(time.RFC3339))
			return
		}
		close(hung)
		<-r.Context().Done()
		close(abandoned)
	}))
	defer source.Close()
	defer source.CloseClientConnections()
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", source.URL)
	await := func(what string, event <-chan struct{}) {
		t.Helper()
		select {
		case <-event:
		case <-time.After(30 * time.Second):
			t.Fatalf("the refresh was never %s", what)
		}
	}

	s := open(t, Config{})
	storetest.Put(t, s, "k", "x", always)
	keys, err := s.keys.Get(t.Context())
	must(t, err)
	if !keys.CanExpire || !keys.Expires.Equal(expires) {
		t.Fatalf("the credentials expire at %v, want %v", keys.Expires, expires)
	}
	// With its context ended, Reload starts a refresh and does not wait for it.
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	s.keys.Reload(ended, keys)
	storetest.Put(t, s, "k", "y", always)
	await("begun", hung)
	storetest.Holds(t, s, "k", "y")
	s.Close()
	await("ended", abandoned)
}
