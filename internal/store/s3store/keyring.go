package s3store

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/walrust-go/walrust/internal/sys/report"
)

// fetchTimeout bounds one search for credentials. A call waits for it only as
// long as for a stalled request, and a later call picks up the result.
const fetchTimeout = time.Minute

var errClosed = errors.New("the store has been closed")

// keyring holds the current credentials. The first request after half of their time
// starts a fetch in the background and goes on with them, so a lease renewal waits
// for a fetch only when there are no valid credentials or the store has refused them.
// A fetch that fails takes nothing away.
//
// At most one fetch runs at a time, and close ends it.
type keyring struct {
	find   func(context.Context) (aws.Credentials, error)
	limits limits

	mu        sync.Mutex
	keys      aws.Credentials
	refreshAt time.Time // if keys can expire
	reloaded  time.Time
	running   *fetch // or nil
	closed    bool
	trouble   report.Once // belongs to the running fetch
}

// fetch is one search for credentials.
type fetch struct {
	cancel context.CancelFunc
	done   chan struct{} // closed once keys or err is set
	keys   aws.Credentials
	err    error
}

func newKeyring(region string, limits limits) *keyring {
	return &keyring{limits: limits, find: func(ctx context.Context) (aws.Credentials, error) { return findCredentials(ctx, region) }}
}

// wallNow drops the monotonic reading, which stands still while the machine is suspended.
func wallNow() time.Time { return time.Now().Round(0) }

func usable(keys aws.Credentials) bool {
	return keys.HasKeys() && (!keys.CanExpire || wallNow().Before(keys.Expires))
}

func sameKeys(a, b aws.Credentials) bool {
	return a.AccessKeyID == b.AccessKeyID && a.SecretAccessKey == b.SecretAccessKey && a.SessionToken == b.SessionToken
}

func (k *keyring) get(ctx context.Context) (aws.Credentials, error) {
	k.mu.Lock()
	keys, valid := k.keys, usable(k.keys)
	if !valid || (keys.CanExpire && !wallNow().Before(k.refreshAt)) {
		k.start()
	}
	running := k.running
	k.mu.Unlock()
	switch {
	case valid:
		return keys, nil
	case running == nil:
		return aws.Credentials{}, errClosed
	}
	return k.await(ctx, running)
}

// reload looks for credentials anew, and reports whether they differ from the
// refused ones. It is paced, because a look may run a process or call STS.
func (k *keyring) reload(ctx context.Context, refused aws.Credentials) bool {
	k.mu.Lock()
	replaced := !sameKeys(k.keys, refused)
	if !replaced && time.Since(k.reloaded) >= k.limits.reloadInterval {
		k.reloaded = time.Now()
		k.start()
	}
	running := k.running
	k.mu.Unlock()
	if replaced || running == nil {
		return replaced
	}
	keys, err := k.await(ctx, running)
	return err == nil && !sameKeys(keys, refused)
}

func (k *keyring) await(ctx context.Context, f *fetch) (aws.Credentials, error) {
	select {
	case <-f.done:
		return f.keys, f.err
	case <-ctx.Done():
		return aws.Credentials{}, ctx.Err()
	case <-time.After(k.limits.stall):
		return aws.Credentials{}, notFoundWithin(k.limits.stall)
	}
}

func notFoundWithin(limit time.Duration) error {
	return setupError("no AWS credentials were found within %v; %s", limit, credentialsAdvice)
}

// start begins a fetch, unless one is running or the keyring is closed. The caller holds mu.
func (k *keyring) start() {
	if k.running != nil || k.closed {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
	f := &fetch{cancel: cancel, done: make(chan struct{})}
	k.running = f
	go func() {
		defer close(f.done)
		defer cancel()
		var found aws.Credentials
		f.err = report.Guard(func() (err error) {
			found, err = k.search(ctx)
			return err
		})
		k.warn(f.err)
		f.keys = k.finish(found)
	}()
}

// search is find, with errors that are safe to show.
func (k *keyring) search(ctx context.Context) (aws.Credentials, error) {
	found, err := k.find(ctx)
	switch {
	case err == nil:
		return found, nil
	case errors.Is(ctx.Err(), context.Canceled):
		err = errClosed
	case ctx.Err() != nil:
		err = notFoundWithin(fetchTimeout)
	default:
		err = setupError("%s", explainCredentials(err))
	}
	return aws.Credentials{}, err
}

// warn reports a failed refresh, which no request would until the credentials expire.
func (k *keyring) warn(failure error) {
	k.mu.Lock()
	keys := k.keys
	k.mu.Unlock()
	if failure == nil || (keys.CanExpire && usable(keys) && !errors.Is(failure, errClosed)) {
		k.trouble.Set(fmt.Sprintf("refresh the AWS credentials, which last until %s", keys.Expires.UTC().Format(time.RFC3339)), failure)
	}
}

// finish ends the running fetch, which may have found nothing, and returns the
// credentials to use from now on.
func (k *keyring) finish(found aws.Credentials) aws.Credentials {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.running = nil
	switch {
	case usable(found):
		k.keys = found
	case found.HasKeys() && (!k.keys.CanExpire || !usable(k.keys)):
		// This machine's clock may be ahead, so the store judges whether they have expired.
		found.CanExpire = false
		k.keys = found
	}
	// A source may fail, or give the same credentials until shortly before they expire,
	// so the tries come ever closer together.
	now := wallNow()
	k.refreshAt = now.Add(max(k.keys.Expires.Sub(now)/2, k.limits.reloadInterval))
	return k.keys
}

// close ends the running fetch, waits for it, and lets no other begin.
func (k *keyring) close() {
	k.mu.Lock()
	k.closed = true
	running := k.running
	k.mu.Unlock()
	if running != nil {
		running.cancel()
		<-running.done
	}
}
