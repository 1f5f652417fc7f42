package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing/iotest"
	"time"

	"github.com/walrust-go/walrust/internal/store"
)

var errNetwork = errors.New("simulated network failure")

// bucketClient is one machine's way to the bucket. It ignores contexts, whose deadlines
// run on real time, and times requests out by itself.
type bucketClient struct {
	w    *world
	node *node // nil for an operator
	// Until these times, requests or only their replies are lost.
	dropRequestsUntil, dropRepliesUntil, dropBatchesUntil time.Duration
	// scripted holds the deliveries that a scenario has chosen for the next PUTs to a key.
	scripted map[string][]delivery
}

var _ store.Store = (*bucketClient)(nil)

// longestDelay is the most that a request lingers in the network.
const longestDelay = 12 * time.Second

// delivery is what the network does with one request.
type delivery struct {
	name     string
	arrivals []time.Duration
	replyIn  time.Duration
	answered bool // with the result of the last arrival before replyIn
}

func (l *bucketClient) nextDelivery(write bool, key string) delivery {
	if deliveries := l.scripted[key]; write && len(deliveries) > 0 {
		l.scripted[key] = deliveries[1:]
		return deliveries[0]
	}
	w := l.w
	there, back := w.between(time.Millisecond, w.latency), w.between(time.Millisecond, w.latency)
	odds := w.requestFaults
	if write && strings.HasPrefix(key, batchDir) {
		odds = max(odds, w.batchFaults)
		if l.node != nil && l.node.db.FencedEpoch.Load() == 0 {
			odds = max(odds, w.fenceFaults)
		}
	}
	switch {
	case w.now < l.dropRequestsUntil || (w.now < l.dropBatchesUntil && write && strings.HasPrefix(key, batchDir)):
		return delivery{"partitioned", nil, w.between(there, 2*time.Second), false}
	case w.now < l.dropRepliesUntil:
		return delivery{"reply partitioned", []time.Duration{there}, w.between(there, 2*time.Second), false}
	case !w.chance(odds):
		return delivery{"", []time.Duration{there}, there + back, true}
	}
	late, timeout := w.between(there+back, pick(&w.scheduler, time.Second, leaseTTL, longestDelay)), w.between(there, 2*time.Second)
	deliveries := []delivery{
		{"refused", nil, there + back, false},
		{"dropped", nil, timeout, false},
		{"slow", []time.Duration{late}, late + back, true},
		{"slow reply", []time.Duration{there}, late, true},
		{"reply lost", []time.Duration{there}, timeout, false},
		{"late", []time.Duration{late}, min(timeout, late/2), false},
		{"duplicated", []time.Duration{there, late}, there + back, true},
		{"sent twice", []time.Duration{there, there + back}, there + 2*back, true},
	}
	if !write {
		deliveries = deliveries[:4]
	}
	return pick(&w.scheduler, deliveries...)
}

// request runs serve at each arrival, also if the caller has died by then.
func request[T any](l *bucketClient, verb, key string, serve func() (T, error)) (T, error) {
	w := l.w
	var result, none T
	var err error
	t, f := w.running, l.nextDelivery(verb == "PUT", key)
	if f.name != "" {
		w.reach("request " + f.name)
	}
	for _, delay := range f.arrivals {
		w.inFlight++
		w.after(delay, func() {
			w.inFlight--
			result, err = serve()
			if w.tracing {
				w.logf("%s: %s %s: %s %s", t.name, verb, shortKey(key), outcome(err), f.name)
			}
		})
	}
	t.suspend(f.replyIn)
	if !f.answered {
		w.logf("%s: %s %s fails: %s", t.name, verb, shortKey(key), f.name)
		return none, errNetwork
	}
	return result, err
}

func outcome(err error) string {
	switch {
	case errors.Is(err, store.ErrNotFound):
		return "404"
	case errors.Is(err, store.ErrCondition):
		return "412"
	}
	return "200"
}

func shortKey(key string) string {
	if len(key) > len(batchDir) && strings.HasPrefix(key, batchDir) {
		return fmt.Sprintf("batch %d", batchOf(key))
	}
	return key
}

func (l *bucketClient) Get(ctx context.Context, key string) (*store.Object, error) {
	return l.GetRange(ctx, key, 0, 1<<30)
}

func (l *bucketClient) GetRange(_ context.Context, key string, offset, n int64) (*store.Object, error) {
	var age time.Duration
	o, err := request(l, "GET", key, func() (object, error) {
		if key == leaseKey {
			age = l.w.leaseAge()
		}
		return l.w.bucket.get(key)
	})
	if err != nil {
		return nil, err
	}
	size := int64(len(o.data))
	data := o.data[min(offset, size):min(offset+n, size)]
	var body io.Reader = bytes.NewReader(data)
	if len(data) > 0 && l.w.chance(l.w.requestFaults/4) {
		l.w.reach("download cut")
		body = io.MultiReader(bytes.NewReader(data[:l.w.rand.IntN(len(data))]), iotest.ErrReader(errNetwork))
	}
	return &store.Object{ReadCloser: io.NopCloser(body), Size: size, ETag: o.etag, Age: age}, nil
}

func (l *bucketClient) Put(_ context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	data := make([]byte, body.Size())
	if _, err := body.ReadAt(data, 0); err != nil && len(data) > 0 {
		return "", err
	}
	var author *disk
	if l.node != nil {
		author = l.node.disk
	}
	return request(l, "PUT", key, func() (string, error) { return l.w.servePut(author, key, data, cond) })
}

func (l *bucketClient) List(_ context.Context, dir, startAfter string, limit int) ([]store.Entry, error) {
	return request(l, "LIST", dir, func() ([]store.Entry, error) { return l.w.bucket.list(dir, startAfter, limit), nil })
}

func (l *bucketClient) Dirs(_ context.Context, dir string) ([]string, error) {
	return request(l, "LIST", dir, func() ([]string, error) { return l.w.bucket.dirs(dir), nil })
}

func (l *bucketClient) Delete(_ context.Context, key string) error {
	_, err := request(l, "DELETE", key, func() (struct{}, error) {
		l.w.bucket.remove(key)
		return struct{}{}, nil
	})
	return err
}

// maxServerSkew is how far apart the clocks of a sound store's servers may be.
const maxServerSkew = 2 * time.Second

// leaseAge is a reply's Date less the lease's Last-Modified, each in whole seconds.
func (w *world) leaseAge() time.Duration {
	date := w.now + w.storeSkew + w.between(0, maxServerSkew)
	return max(date.Truncate(time.Second)-w.leaseWrittenAt.Truncate(time.Second), 0)
}
