package storetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/walrust-go/walrust/internal/store"
)

func streamer(t *testing.T, s store.Store) store.Streamer {
	t.Helper()
	streams, ok := s.(store.Streamer)
	if !ok {
		t.Fatalf("%T is no store.Streamer", s)
	}
	return streams
}

func testStreams(t *testing.T, s store.Store, large int) {
	streams := streamer(t, s)
	for _, size := range []int{0, 10, large - lastPartBytes, large} {
		key, content := fmt.Sprint("d/", size), Noise(1, size)
		// The hint is wrong, and the last bytes arrive together with io.EOF.
		if err := streams.PutStream(t.Context(), key, iotest.DataErrReader(strings.NewReader(content)), 100, ""); err != nil {
			t.Fatal(err)
		}
		if err := streams.PutStream(t.Context(), key, strings.NewReader(Noise(2, size+1)), -1, ""); !errors.Is(err, store.ErrCondition) {
			t.Errorf("%d bytes to a taken key: %v, want ErrCondition", size+1, err)
		}
		Holds(t, s, key, content)
	}
	if streams.PutStream(t.Context(), "../k", strings.NewReader("x"), 1, "") == nil {
		t.Error("accepted a key outside the prefix")
	}
	sweeps(t, streams, "", time.Hour, 0)
}

func testBrokenStreams(t *testing.T, s store.Store, large int) {
	streams := streamer(t, s)
	for _, size := range []int{10, large} {
		// Neither of these is the end of a body.
		for _, cause := range []error{io.ErrUnexpectedEOF, fmt.Errorf("cut: %w", io.EOF)} {
			body := io.MultiReader(strings.NewReader(Noise(1, size)), iotest.ErrReader(cause))
			if err := streams.PutStream(t.Context(), "k", body, int64(size), ""); !errors.Is(err, cause) {
				t.Errorf("after %d bytes: %v, want %v", size, err, cause)
			}
		}
		ctx, cancel := context.WithCancel(t.Context())
		body := io.MultiReader(strings.NewReader(Noise(1, size)), atRead(cancel))
		if err := streams.PutStream(ctx, "k", body, int64(size), ""); !errors.Is(err, context.Canceled) {
			t.Errorf("cancelled after %d bytes: %v", size, err)
		}
		cancel()
	}
	missing(t, s, "k")
	sweeps(t, streams, "", time.Hour, 0)
}

// testSweep sweeps from inside an upload, which is then as unfinished as one
// whose writer died.
func testSweep(t *testing.T, s store.Store, large int, hidden bool) {
	streams := streamer(t, s)
	sweeps(t, streams, "d/", time.Hour, 0)
	if hidden {
		return
	}
	Put(t, s, "d/kept", "x", always)
	body := io.MultiReader(strings.NewReader(Noise(1, large)), atRead(func() {
		sweeps(t, streams, "d/", -time.Hour, 0)
		sweeps(t, streams, "other/", time.Hour, 0)
		others := func(key string) bool { return key != "d/below/k" }
		if got, err := streams.Sweep(t.Context(), "d/", time.Now().Add(time.Hour), others); got != 0 || err != nil {
			t.Errorf("swept %d uploads that are not ours: %v", got, err)
		}
		sweeps(t, streams, "d/", time.Hour, 1)
	}))
	if streams.PutStream(t.Context(), "d/below/k", body, int64(large), "") == nil {
		t.Error("an upload survived its sweep")
	}
	missing(t, s, "d/below/k")
	Holds(t, s, "d/kept", "x")
	if _, err := streams.Sweep(t.Context(), "../", time.Now(), AnyKey); err == nil {
		t.Error("swept outside the prefix")
	}
}

// sweeps runs a sweep whose cutoff is fromNow, and checks how many uploads it removed.
func sweeps(t *testing.T, s store.Streamer, dir string, fromNow time.Duration, want int) {
	t.Helper()
	if got, err := s.Sweep(t.Context(), dir, time.Now().Add(fromNow), AnyKey); got != want || err != nil {
		t.Errorf("sweep %q up to %v from now: %d uploads, %v; want %d", dir, fromNow, got, err, want)
	}
}

// atRead is an empty reader that runs a function when it is read.
type atRead func()

func (f atRead) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

// AnyKey has Sweep take every upload for ours.
func AnyKey(string) bool { return true }
