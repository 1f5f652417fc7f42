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

// link is one machine's way to the bucket. It ignores contexts, whose deadlines
// run on real time, and times requests out by itself.
type link struct {
	w    *world
	node *node // nil for an operator
	// Until these times, requests or only their replies are lost.
	muteUntil, deafUntil, batchesMuteUntil time.Duration
	// scripted holds the fates that a story has chosen for the next PUTs to a key.
	scripted map[string][]fate
}

var _ store.Store = (*link)(nil)

// longestDelay is the most that a request lingers in the network.
const longestDelay = 12 * time.Second

// fate is what the network does with one request.
type fate struct {
	name     string
	arrivals []time.Duration
	replyIn  time.Duration
	answered bool // with the result of the last arrival before replyIn
}

func (l *link) fate(write bool, key string) fate {
	if fates := l.scripted[key]; write && len(fates) > 0 {
		l.scripted[key] = fates[1:]
		return fates[0]
	}
	w := l.w
	there, back := w.between(time.Millisecond, w.latency), w.between(time.Millisecond, w.latency)
	odds := w.requestFaults
	if write && strings.HasPrefix(key, batchDir) {
		if odds = max(odds, w.batchFaults); l.node != nil && l.node.db.Gate.Load() == 0 {
			odds = max(odds, w.fenceFaults)
		}
	}
	switch {
	case w.now < l.muteUntil || (w.now < l.batchesMuteUntil && write && strings.HasPrefix(key, batchDir)):
		return fate{"partitioned", nil, w.between(there, 2*time.Second), false}
	case w.now < l.deafUntil:
		return fate{"reply partitioned", []time.Duration{there}, w.between(there, 2*time.Second), false}
	case !w.chance(odds):
		return fate{"", []time.Duration{there}, there + back, true}
	}
	late, timeout := w.between(there+back, pick(&w.scheduler, time.Second, leaseTTL, longestDelay)), w.between(there, 2*time.Second)
	fates := []fate{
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
		fates = fates[:4]
	}
	return pick(&w.scheduler, fates...)
}

// request runs serve at each arrival, also if the caller has died by then.
func request[T any](l *link, verb, key string, serve func() (T, error)) (T, error) {
	w := l.w
	var result, none T
	var err error
	t, f := w.running, l.fate(verb == "PUT", key)
	if f.name != "" {
		w.note("request " + f.name)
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
	t.park(f.replyIn)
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

func (l *link) Get(ctx context.Context, key string) (*store.Object, error) {
	return l.GetRange(ctx, key, 0, 1<<30)
}

func (l *link) GetRange(_ context.Context, key string, offset, n int64) (*store.Object, error) {
	o, err := request(l, "GET", key, func() (object, error) { return l.w.bucket.get(key) })
	if err != nil {
		return nil, err
	}
	size := int64(len(o.data))
	data := o.data[min(offset, size):min(offset+n, size)]
	var body io.Reader = bytes.NewReader(data)
	if len(data) > 0 && l.w.chance(l.w.requestFaults/4) {
		l.w.note("download cut")
		body = io.MultiReader(bytes.NewReader(data[:l.w.rand.IntN(len(data))]), iotest.ErrReader(errNetwork))
	}
	return &store.Object{ReadCloser: io.NopCloser(body), Size: size, ETag: o.etag}, nil
}

func (l *link) Put(_ context.Context, key string, body *io.SectionReader, cond store.Condition) (string, error) {
	data := make([]byte, body.Size())
	if _, err := body.ReadAt(data, 0); err != nil && len(data) > 0 {
		return "", err
	}
	var author *disk
	if l.node != nil {
		author = l.node.disk
	}
	return request(l, "PUT", key, func() (string, error) { return l.w.land(author, key, data, cond) })
}

func (l *link) List(_ context.Context, dir, startAfter string, limit int) ([]store.Entry, error) {
	return request(l, "LIST", dir, func() ([]store.Entry, error) { return l.w.bucket.list(dir, startAfter, limit), nil })
}

func (l *link) Dirs(_ context.Context, dir string) ([]string, error) {
	return request(l, "LIST", dir, func() ([]string, error) { return l.w.bucket.dirs(dir), nil })
}

func (l *link) Delete(_ context.Context, key string) error {
	_, err := request(l, "DELETE", key, func() (struct{}, error) {
		l.w.bucket.remove(key)
		return struct{}{}, nil
	})
	return err
}
