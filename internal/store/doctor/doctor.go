// Package doctor tests whether a store can carry walrust, and says what to
// change if not. It writes only under probe/, so it is safe on a live prefix.
// The command `walrust doctor` calls it.
package doctor

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/probe"
)

const (
	latencySamples = 5
	// slowRequest is where the default lease gets tight. It lasts 5 s from the
	// sending of a renewal and the next is sent 2 s later, which leaves 3 s for
	// a failed PUT, a GET to learn its fate, a second PUT and a margin.
	slowRequest    = 750 * time.Millisecond
	probeAttempts  = 3
	cleanupTimeout = 10 * time.Second

	fixRetry = "Run the check again. If it keeps failing, look at the network and at the store's own health."
)

type checker struct {
	Report
	store   store.Store
	base    string   // starts every key of this run
	written []string // keys to delete
}

// Run examines s. It removes what it wrote there, if the store lets it.
func Run(ctx context.Context, s store.Store) Report {
	e := &checker{store: s, base: probe.Dir + "doctor-" + rand.Text()}

	// Only a store that serves neither a listing nor a write is out of reach:
	// one refusal alone is a missing permission.
	_, listErr := s.List(ctx, probe.Dir, "", 1)
	if listErr != nil && !errors.Is(listErr, store.ErrSetup) {
		e.fail("reach", listErr.Error(), "Check the endpoint, the network and any proxy, and that the store is up.")
		return e.Report
	}
	key, etag, putErr := e.write(ctx)
	if listErr != nil && putErr != nil {
		e.fail("reach", listErr.Error(), "Check the replica URL, the endpoint and the credentials, and that the bucket exists.")
		return e.Report
	}
	e.pass("reach", "the store answers and accepts the credentials")

	e.permission("list", listErr, "keys can be listed", "Allow s3:ListBucket on the bucket.")
	e.permission("put", putErr, "objects can be written", "Allow s3:PutObject under the prefix. Only a node with role=follower can do without.")
	readable := putErr == nil &&
		e.permission("get", e.readBack(ctx, key, etag), "an object reads back as it was written", "Allow s3:GetObject under the prefix.")
	e.missingKey(ctx)
	if putErr == nil {
		if e.conditions(ctx) {
			e.multipart(ctx)
		}
		if readable {
			e.latency(ctx)
		}
		e.delete(ctx)
	}
	return e.Report
}

// permission records a check whose usual cause of failure is the access policy.
func (e *checker) permission(name string, err error, detail, fix string) bool {
	switch {
	case err == nil:
		e.pass(name, detail)
	case errors.Is(err, store.ErrSetup):
		e.fail(name, err.Error(), fix)
	default:
		e.fail(name, err.Error(), fixRetry)
	}
	return err == nil
}

// write stores an object that holds its own key. Each call uses a new key, because
// some stores limit the rate of writes to a key.
func (e *checker) write(ctx context.Context) (key, etag string, err error) {
	key = fmt.Sprintf("%s-%d", e.base, len(e.written))
	e.written = append(e.written, key)
	etag, err = e.store.Put(ctx, key, store.Bytes([]byte(key)), store.Condition{})
	return key, etag, err
}

func (e *checker) readBack(ctx context.Context, key, etag string) error {
	obj, err := e.store.Get(ctx, key)
	if err != nil {
		return err
	}
	defer obj.Close()
	data, err := io.ReadAll(io.LimitReader(obj, int64(len(key))+1))
	switch {
	case err != nil:
		return err
	case string(data) != key:
		return fmt.Errorf("%s came back with other bytes than were written", key)
	case obj.ETag != etag:
		return fmt.Errorf("%s was written with the ETag %s and came back with %s", key, etag, obj.ETag)
	}
	return nil
}

// missingKey matters because a 404 is how a node learns that the lease is free
// and that the log has no next file.
func (e *checker) missingKey(ctx context.Context) {
	obj, err := e.store.Get(ctx, e.base+"-missing")
	if err == nil {
		_ = obj.Close()
		e.fail("missing key", "a key that was never written has content", "Point the endpoint at the S3 API itself, not at a website or a cache.")
		return
	}
	if errors.Is(err, store.ErrNotFound) {
		err = nil
	}
	e.permission("missing key", err, "a missing key gives 404", "Allow s3:GetObject, and s3:ListBucket on the bucket: without it S3 answers 403 for a missing key.")
}

func (e *checker) conditions(ctx context.Context) bool {
	var err error
	for range probeAttempts {
		err = probe.Conditions(ctx, e.store)
		if errors.Is(err, probe.ErrUnsafe) {
			e.fail("conditions", err.Error(), "Use a store that honours If-None-Match and If-Match on PUT, or upgrade this one, and check that no proxy strips those headers.")
			return false
		}
		if err == nil || errors.Is(err, store.ErrSetup) {
			break
		}
	}
	return e.permission("conditions", err, "If-None-Match and If-Match hold, in sequence and in a race", "Allow s3:PutObject and s3:GetObject under the prefix: If-Match needs both.")
}

// multipart only warns, because walrust does without such uploads where they are unsafe.
func (e *checker) multipart(ctx context.Context) {
	prober, ok := e.store.(store.MultipartProber)
	if !ok {
		return
	}
	const consequence = "so each large object goes as a single PUT, and a batch or snapshot over 5 GiB is refused"
	var honoured bool
	var err error
	for range probeAttempts {
		honoured, err = prober.ProbeMultipart(ctx)
		if err == nil || errors.Is(err, store.ErrSetup) {
			break
		}
	}
	switch {
	case honoured:
		e.pass("multipart", "If-None-Match holds when a multipart upload completes, in sequence and in a race")
	case err == nil:
		e.warn("multipart", "If-None-Match does not hold when a multipart upload completes, "+consequence,
			"For a database that may grow past 5 GiB, upgrade the store or use another.")
	case errors.Is(err, store.ErrSetup):
		e.warn("multipart", err.Error()+"; "+consequence, "Allow multipart uploads under the prefix. With a KMS key they also need kms:Decrypt.")
	default:
		e.warn("multipart", err.Error()+"; "+consequence, fixRetry)
	}
}

func (e *checker) latency(ctx context.Context) {
	var puts, gets []time.Duration
	for range latencySamples {
		start := time.Now()
		key, etag, err := e.write(ctx)
		wrote := time.Now()
		if err == nil {
			err = e.readBack(ctx, key, etag)
		}
		if err != nil {
			e.fail("latency", err.Error(), fixRetry)
			return
		}
		puts, gets = append(puts, wrote.Sub(start)), append(gets, time.Since(wrote))
	}
	put, get := median(puts), median(gets)
	detail := fmt.Sprintf("median of %d: PUT %v, GET %v", latencySamples, put, get)
	if max(put, get) > slowRequest {
		e.warn("latency", detail+"; too slow for a 5 s lease renewed every 2 s", "Use a store nearer to the nodes, or raise lease_ttl.")
		return
	}
	e.pass("latency", detail)
}

func median(samples []time.Duration) time.Duration {
	slices.Sort(samples)
	return samples[len(samples)/2].Round(10 * time.Microsecond)
}

// delete runs even after ctx has ended, so that an interrupt leaves nothing.
func (e *checker) delete(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	for _, key := range e.written {
		if err := e.store.Delete(ctx, key); err != nil {
			e.warn("delete", err.Error(), "Allow s3:DeleteObject under the prefix. Without it replication works, but retention frees no space.")
			return
		}
	}
	e.pass("delete", "objects can be deleted")
}
