package shm

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

func TestValueKeepsTheLastWholeStore(t *testing.T) {
	var value Value[[16]byte]
	load := func() (text string) {
		if !value.Load(&text) {
			return "nothing"
		}
		return text
	}
	require.Equal(t, "a new value", load(), "nothing")
	for _, text := range []string{"the first", "second", "3", strings.Repeat("x", 14)} {
		require.OK(t, value.Store(text))
		require.Equal(t, "the value", load(), text)
	}
	require.OK(t, value.Store("kept"))
	if value.Store(strings.Repeat("x", 15)) == nil {
		t.Error("17 bytes of JSON were stored in 16")
	}
	copy(value.slots[(value.version.Load()+1)%2].data[:], `"half`) // as a writer that died leaves it
	require.Equal(t, "the value after two failed stores", load(), "kept")

	value.slots[value.version.Load()%2].data[1] = 'w' // still JSON, so only the CRC can tell
	require.Equal(t, "a torn value", load(), "nothing")
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestNotifyWakesThisProcessAtOnce(t *testing.T) {
	notifier := NewNotifier(new(NotifierWord))
	next := notifier.Next()
	require.Equal(t, "woken before Notify", isClosed(next), false)
	notifier.Notify()
	require.Equal(t, "woken after it", isClosed(next), true)
	next = notifier.Next()
	notifier.Close()
	require.Equal(t, "woken by Close", isClosed(next), true)
}

func TestNotifyWakesAnotherProcess(t *testing.T) {
	path := tempPath(t)
	first, _ := process(t, path)
	second, _ := process(t, path)
	sender, listener := NewNotifier(&first.Control.Work), NewNotifier(&second.Control.Work)
	defer sender.Close()
	defer listener.Close()
	// A listener that missed the futex's wake would still notice after a second, so it
	// takes many rounds to tell.
	deadline := time.After(30 * time.Second)
	for round := range 1000 {
		next := listener.Next()
		sender.Notify()
		select {
		case <-next:
		case <-deadline:
			t.Fatalf("only %d notifications have arrived", round)
		}
	}
}

func TestARequestMadeDuringTheJobStaysPending(t *testing.T) {
	var request Request
	pending := func() bool {
		_, ok := request.Pending()
		return ok
	}
	require.Equal(t, "pending at the start", pending(), false)
	request.Asked.Add(1)
	early := request.Asked.Add(1)
	ticket, _ := request.Pending()
	late := request.Asked.Add(1)
	request.Done.Store(ticket)
	require.Equal(t, "served, early and late", [2]bool{ticket >= early, ticket >= late}, [2]bool{true, false})
	require.Equal(t, "pending after one job", pending(), true)
	ticket, _ = request.Pending()
	request.Done.Store(ticket)
	require.Equal(t, "pending after two", pending(), false)
}

func TestRaiseNeverLowers(t *testing.T) {
	var counter atomic.Uint64
	var raisers sync.WaitGroup
	for value := range uint64(100) {
		raisers.Go(func() { Raise(&counter, value) })
	}
	raisers.Wait()
	Raise(&counter, 1)
	require.Equal(t, "the counter", counter.Load(), 99)
}

func TestALatencyAtABoundCountsInThatBucket(t *testing.T) {
	var latencies Latencies
	for _, wait := range []time.Duration{time.Millisecond, time.Millisecond + 1, time.Minute} {
		latencies.Add(wait)
	}
	for _, bucket := range []int{0, 1, len(LatencyBounds)} {
		require.Equal(t, "a bucket", latencies.Buckets[bucket].Load(), 1)
	}
	require.Equal(t, "the sum", latencies.Micros.Load(), 60_002_000)
}
