package awsauth

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/sys/report"
)

// fetchTimeout bounds one search for credentials.
const fetchTimeout = time.Minute

var errClosed = errors.New("the store has been closed")

// Keyring holds the current credentials. The first request after half of their lifetime
// starts a fetch in the background and uses the old ones, so a lease renewal waits
// for a fetch only when there are no valid credentials or the store has refused them.
// A fetch that fails leaves the old credentials in place.
//
// At most one fetch runs at a time, and Close ends it.
type Keyring struct {
	// MaxWait is how long a call waits for a fetch. A later call picks up the result.
	MaxWait time.Duration
	// MinInterval is the least time between fetches while there are credentials.
	MinInterval time.Duration

	find        func(context.Context) (aws.Credentials, error)
	ownProvider bool        // find is the program's, and not the SDK's search
	failures    report.Once // used only by the running fetch

	mu        sync.Mutex // guards the fields below
	keys      aws.Credentials
	refreshAt time.Time // if keys can expire
	reloaded  time.Time
	running   *fetch // or nil
	closed    bool
}

// fetch is one search for credentials.
type fetch struct {
	cancel context.CancelFunc
	done   chan struct{} // closed once keys or err is set
	keys   aws.Credentials
	err    error
}

// NewKeyring takes credentials from provider, or if that is nil from where the AWS CLI
// would find them for region.
func NewKeyring(provider aws.CredentialsProvider, region string) *Keyring {
	k := &Keyring{MaxWait: 5 * time.Second, MinInterval: time.Second}
	if provider != nil {
		k.find, k.ownProvider = provider.Retrieve, true
	} else {
		k.find = func(ctx context.Context) (aws.Credentials, error) { return findCredentials(ctx, region) }
	}
	return k
}

// wallNow drops the monotonic reading, which stands still while the machine is suspended.
func wallNow() time.Time { return time.Now().Round(0) }

func usable(keys aws.Credentials) bool {
	return keys.HasKeys() && (!keys.CanExpire || wallNow().Before(keys.Expires))
}

// SameKeys reports whether a and b sign alike, whatever their expiry.
func SameKeys(a, b aws.Credentials) bool {
	return a.AccessKeyID == b.AccessKeyID && a.SecretAccessKey == b.SecretAccessKey && a.SessionToken == b.SessionToken
}

// Get returns the credentials for one request.
func (k *Keyring) Get(ctx context.Context) (aws.Credentials, error) {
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

// Reload fetches the credentials again, and reports whether they differ from the
// refused ones. It keeps to MinInterval, because a fetch may run a process or call STS.
func (k *Keyring) Reload(ctx context.Context, refused aws.Credentials) bool {
	k.mu.Lock()
	replaced := !SameKeys(k.keys, refused)
	if !replaced && time.Since(k.reloaded) >= k.MinInterval {
		k.reloaded = time.Now()
		k.start()
	}
	running := k.running
	k.mu.Unlock()
	if replaced || running == nil {
		return replaced
	}
	keys, err := k.await(ctx, running)
	return err == nil && !SameKeys(keys, refused)
}

func (k *Keyring) await(ctx context.Context, f *fetch) (aws.Credentials, error) {
	select {
	case <-f.done:
		return f.keys, f.err
	case <-ctx.Done():
		return aws.Credentials{}, ctx.Err()
	case <-time.After(k.MaxWait):
		return aws.Credentials{}, notFoundWithin(k.MaxWait)
	}
}

func notFoundWithin(limit time.Duration) error {
	return fmt.Errorf("%w: no AWS credentials were found within %v; %s", store.ErrSetup, limit, credentialsAdvice)
}

// start begins a fetch, unless one is running or the keyring is closed. The caller holds mu.
func (k *Keyring) start() {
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
func (k *Keyring) search(ctx context.Context) (aws.Credentials, error) {
	found, err := k.find(ctx)
	switch {
	case err == nil:
		return found, nil
	case errors.Is(ctx.Err(), context.Canceled):
		err = errClosed
	case ctx.Err() != nil:
		err = notFoundWithin(fetchTimeout)
	case explainCredentials(err) != "":
		err = fmt.Errorf("%w: %s", store.ErrSetup, explainCredentials(err))
	case k.ownProvider:
		err = fmt.Errorf("%w: the Credentials of the program's aws.Config failed: %w", store.ErrSetup, err)
	default:
		err = fmt.Errorf("%w: no AWS credentials were found; %s", store.ErrSetup, credentialsAdvice)
	}
	return aws.Credentials{}, err
}

// warn reports a failed refresh, which no request would show until the credentials expire.
func (k *Keyring) warn(failure error) {
	k.mu.Lock()
	keys := k.keys
	k.mu.Unlock()
	if failure == nil || (keys.CanExpire && usable(keys) && !errors.Is(failure, errClosed)) {
		k.failures.Set(fmt.Sprintf("refresh the AWS credentials, which last until %s", keys.Expires.UTC().Format(time.RFC3339)), failure)
	}
}

// finish ends the running fetch, which may have found nothing, and returns the
// credentials to use from now on.
func (k *Keyring) finish(found aws.Credentials) aws.Credentials {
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
	k.refreshAt = now.Add(max(k.keys.Expires.Sub(now)/2, k.MinInterval))
	return k.keys
}

// Close ends the running fetch, waits for it, and lets no other begin.
func (k *Keyring) Close() {
	k.mu.Lock()
	k.closed = true
	running := k.running
	k.mu.Unlock()
	if running != nil {
		running.cancel()
		<-running.done
	}
}
