package s3store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// Some stores honour a condition on PUT and ignore it when they complete a multipart
// upload. The store itself probes for that, before its first such upload, so that no
// caller can forget to and no process with only small objects pays for it.

const (
	// probeDir is reserved, and what stays behind there is safe to delete.
	probeDir    = "probe/"
	probeRacers = 3
	// Some stores allow one write a second to a key.
	throttlePause     = 1100 * time.Millisecond
	throttledAttempts = 3
)

var errCompletionUnsafe = errors.New("the store does not honour If-None-Match when it completes a multipart upload; " +
	"upgrade the store and restart walrust, or move to another store")

// completionProbe keeps what the probe has proved, for the life of the store.
type completionProbe struct {
	lock     chan struct{}        // held by the running probe; its wait can be cancelled
	honoured atomic.Pointer[bool] // nil until there is a clear answer

	mu         sync.Mutex         // guards background and closed
	background context.CancelFunc // ends the probe that no caller waits for; nil if none runs
	closed     bool
	running    sync.WaitGroup
}

// close ends a probe in the background, waits for it, and lets no other begin.
func (c *completionProbe) close() {
	c.mu.Lock()
	c.closed = true
	if c.background != nil {
		c.background()
	}
	c.mu.Unlock()
	c.running.Wait()
}

var _ store.MultipartProber = (*s3Store)(nil)

// proveCompletion returns nil if a multipart upload may carry If-None-Match, and
// otherwise the reason why not.
func (s *s3Store) proveCompletion(ctx context.Context) error {
	honoured, err := s.ProbeMultipart(ctx)
	if err == nil && !honoured {
		return errCompletionUnsafe
	}
	return err
}

// probeInBackground starts the probe for later uploads, unless it is running.
func (s *s3Store) probeInBackground() {
	c := &s.completion
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.background != nil || c.closed {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	c.background = cancel
	c.running.Go(func() {
		defer cancel()
		_ = report.Guard(func() error { return s.proveCompletion(ctx) }) // with no answer, the next upload probes again
		c.mu.Lock()
		defer c.mu.Unlock()
		c.background = nil
	})
}

// ProbeMultipart takes at most limits.probe, and then a few seconds to clean up.
// After a clear answer it makes no more requests.
func (s *s3Store) ProbeMultipart(ctx context.Context) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, s.limits.probe)
	defer cancel()
	c := &s.completion
	select {
	case c.lock <- struct{}{}:
		defer func() { <-c.lock }()
	case <-ctx.Done():
		return false, fmt.Errorf("wait for the probe of multipart uploads: %w", ctx.Err())
	}
	if known := c.honoured.Load(); known != nil {
		return *known, nil
	}
	honoured, err := s.onProbeKey(ctx, s.lateUploadLoses)
	if honoured {
		honoured, err = s.onProbeKey(ctx, s.oneRacingUploadWins)
	}
	if err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return false, fmt.Errorf("probe multipart uploads: %w", err)
	}
	c.honoured.Store(&honoured)
	return honoured, nil
}

// onProbeKey gives test a new key, and deletes it afterwards.
func (s *s3Store) onProbeKey(ctx context.Context, test func(ctx context.Context, key string) (bool, error)) (bool, error) {
	key := probeDir + "multipart-" + rand.Text()
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortTimeout)
		defer cancel()
		_ = s.Delete(ctx, key)
	}()
	return test(ctx, key)
}

// lateUploadLoses completes an upload onto an existing key, as a deposed leader would onto
// its successor's fence, and reports whether the store refused it.
func (s *s3Store) lateUploadLoses(ctx context.Context, key string) (bool, error) {
	if _, err := s.putWhole(ctx, s.prefix+key, store.Bytes([]byte("walrust probe\n")), store.Condition{}); err != nil {
		return false, err
	}
	for attempt := 1; ; attempt++ {
		err := s.probeUpload(ctx, key, func() {})
		var reply *refusal
		switch {
		case errors.Is(err, store.ErrCondition):
			return true, nil
		case !errors.As(err, &reply) || reply.status != http.StatusTooManyRequests || attempt == throttledAttempts:
			return false, err
		}
		select {
		case <-time.After(throttlePause):
		case <-ctx.Done():
			return false, ctx.Err()
		}
	}
}

// oneRacingUploadWins completes several uploads of an absent key at once, and reports
// whether exactly one succeeded.
func (s *s3Store) oneRacingUploadWins(ctx context.Context, key string) (bool, error) {
	var outcomes [probeRacers]error
	var racers, sending sync.WaitGroup
	sending.Add(probeRacers)
	for i := range outcomes {
		racers.Go(func() {
			sent := sync.OnceFunc(sending.Done)
			defer sent() // also if the upload never starts
			outcomes[i] = s.probeUpload(ctx, key, func() {
				sent()
				sending.Wait()
			})
		})
	}
	racers.Wait()
	var winners, losers int
	var unclear error
	for _, err := range outcomes {
		var reply *refusal
		switch {
		case err == nil:
			winners++
		case errors.Is(err, store.ErrCondition):
			losers++
		case errors.As(err, &reply) && (reply.status == http.StatusConflict || reply.status == http.StatusTooManyRequests):
			// Correct stores refuse losers with these statuses too, but may do so with no winner.
			unclear = cmp.Or(unclear, err)
			losers++
		default:
			unclear = err
		}
	}
	switch {
	case winners > 1:
		return false, nil
	case winners == 1 && losers > 0:
		return true, nil
	}
	return false, unclear
}

// probeUpload creates key from one small part, and calls beforeCompletion in between.
func (s *s3Store) probeUpload(ctx context.Context, key string, beforeCompletion func()) error {
	etag, err := s.createInParts(ctx, key, func(u upload) ([]types.CompletedPart, error) {
		number := int32(1)
		etag, err := u.sendPart(ctx, number, store.Bytes([]byte("walrust probe "+rand.Text()+"\n")))
		beforeCompletion()
		return []types.CompletedPart{{PartNumber: &number, ETag: etag}}, err
	})
	return s.putOutcome(key, store.Condition{Absent: true}, etag, err)
}
