package route

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// silent is a leader that never answers, and takes the body only if it accepts.
type silent struct{ accepts bool }

func (s silent) RoundTrip(r *http.Request) (*http.Response, error) {
	if s.accepts {
		_, _ = io.Copy(io.Discard, r.Body)
	}
	<-r.Context().Done()
	return nil, r.Context().Err()
}

func TestSendGivesUpOnASilentLeader(t *testing.T) {
	const never = 24 * time.Hour
	for name, c := range map[string]struct {
		accepts, repeatable, notSent bool
		deposedAt, want              time.Duration
	}{
		"a write that is not accepted":          {deposedAt: never, want: acceptTimeout, notSent: true},
		"replaced before it accepts a write":    {deposedAt: time.Second, want: time.Second, notSent: true},
		"replaced long after accepting a write": {accepts: true, deposedAt: time.Minute, want: time.Minute + deposedGrace},
		"replaced during a read":                {accepts: true, repeatable: true, deposedAt: time.Minute, want: time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { // on a fake clock
				request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://127.0.0.1", nil)
				if err != nil {
					t.Fatal(err)
				}
				request.ContentLength = 1
				offer, began := NewOffer(strings.NewReader("x")), time.Now()
				deposed := func() bool { return time.Since(began) >= c.deposedAt }
				_, err = Send(silent{c.accepts}, request, offer, c.repeatable, deposed) //nolint:bodyclose // there is none
				if err == nil || errors.Is(err, ErrNotSent) != c.notSent {
					t.Fatalf("got %v, want a failure with not sent = %t", err, c.notSent)
				}
				if took := time.Since(began); (took - c.want).Abs() > leaderCheckInterval {
					t.Errorf("gave up after %s, want %s", took, c.want)
				}
				if n, _ := offer.Read(make([]byte, 1)); n != 0 {
					t.Error("the body can still be delivered")
				}
			})
		})
	}
}

func TestAWaitEndsAtItsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		for wait := NewWait(DefaultLeaderWait); wait.Again(t.Context()); {
		}
		if took := time.Since(began); took < DefaultLeaderWait || took > DefaultLeaderWait+retryBackoff.Max {
			t.Errorf("waited %s, want %s", took, DefaultLeaderWait)
		}
	})
}
