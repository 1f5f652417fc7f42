package peer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

func identity(t *testing.T, id string) *Identity {
	i, err := NewIdentity(id, filepath.Join(t.TempDir(), "key"))
	if err != nil {
		t.Fatal(err)
	}
	return i
}

func TestOnlyKnownKeysTalk(t *testing.T) {
	server, client := identity(t, "server"), identity(t, "client")
	l, err := Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var served atomic.Int64
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		known := func(id, fingerprint string) bool { return id == client.ID && fingerprint == client.Fingerprint() }
		Serve(t.Context(), l, server, known, func(_ context.Context, _, _ string, s *Stream) error {
			served.Add(1)
			return s.Send(s.From)
		})
	})
	ask := func(from *Identity, fingerprint string) (name string, err error) {
		dialer := NewClient(from)
		defer dialer.Close()
		s, err := dialer.Open(t.Context(), quorum.Endpoint{Address: l.Addr().String(), Fingerprint: fingerprint}, "hello", "")
		if err != nil {
			return "", err
		}
		defer s.Close()
		err = s.Expect(&name)
		return name, err
	}
	if _, err := ask(identity(t, "client"), server.Fingerprint()); err == nil {
		t.Error("a known name with another key was served")
	}
	if _, err := ask(client, client.Fingerprint()); !errors.Is(err, ErrUnknown) {
		t.Errorf("a server with another key: %v", err)
	}
	if name, err := ask(client, server.Fingerprint()); name != "client" || err != nil || served.Load() != 1 {
		t.Errorf("got %q, %v, with %d requests served", name, err, served.Load())
	}
}

// serveOnce serves on loopback until ctx ends, opens one stream, and closes done when Serve has returned.
func serveOnce(ctx context.Context, t *testing.T, known func(_, _ string) bool, handle Handler) (done <-chan struct{}) {
	server, client := identity(t, "server"), NewClient(identity(t, "client"))
	l, err := Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	returned := make(chan struct{})
	running.Go(func() {
		defer close(returned)
		Serve(ctx, l, server, known, handle)
	})
	running.Go(func() {
		defer client.Close()
		if s, err := client.Open(t.Context(), quorum.Endpoint{Address: l.Addr().String(), Fingerprint: server.Fingerprint()}, "hello", ""); err == nil {
			<-t.Context().Done()
			s.Close()
		}
	})
	return returned
}

func TestServeWaitsForAHandshake(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	asked, answer := make(chan struct{}), make(chan struct{})
	done := serveOnce(ctx, t, func(_, _ string) bool {
		close(asked)
		<-answer
		return false
	}, nil)
	<-asked
	stop()
	select {
	case <-done:
		t.Error("Serve returned while a handshake was still calling into its caller")
	case <-time.After(100 * time.Millisecond): // time for Serve to return too early
	}
	close(answer)
	<-done
}

func TestCloseEndsAWriteThatNobodyReads(t *testing.T) {
	ended := make(chan error, 1)
	serveOnce(t.Context(), t, func(_, _ string) bool { return true }, func(_ context.Context, _, _ string, s *Stream) error {
		s.Close()
		s.frame(kindRecord, 0, make([]byte, tail.MaxBytes)) // more than the peer's window
		ended <- s.Flush()
		return nil
	})
	select {
	case err := <-ended:
		if err == nil {
			t.Error("the write was never held up")
		}
	case <-time.After(time.Minute):
		t.Error("the write hangs")
	}
}

func sent(send func(*Stream)) []byte {
	var wire bytes.Buffer
	s := &Stream{w: &wire}
	send(s)
	_ = s.Flush()
	return wire.Bytes()
}

func receiver(wire []byte) *Stream {
	return &Stream{r: bufio.NewReader(bytes.NewReader(wire)), acceptsRecords: true}
}

var largeRecord = []byte(strings.Repeat("walrust ", minCompressBytes))

func TestLargeRecordsAreCompressed(t *testing.T) {
	wire := sent(func(s *Stream) { s.QueueRecord(largeRecord) })
	if got, err := receiver(wire).Receive(nil); err != nil || !bytes.Equal(got, largeRecord) || len(wire) > len(largeRecord)/2 {
		t.Errorf("%d bytes went as %d, and came back as %d: %v", len(largeRecord), len(wire), len(got), err)
	}
}

func TestOversizedMessagesAreRefused(t *testing.T) {
	for name, wire := range map[string][]byte{
		"a length":      {byte(kindRecord), 0, 0xff, 0xff, 0xff, 0xff},
		"a message":     sent(func(s *Stream) { s.Queue(string(largeRecord)) }),
		"a packed size": sent(func(s *Stream) { s.QueueRecord(make([]byte, tail.MaxBytes+1)) }),
	} {
		if _, err := receiver(wire).Receive(new(any)); !errors.Is(err, ErrProtocol) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(sent(func(s *Stream) { s.Queue(tail.Status{Epoch: 1}) }))
	f.Add(sent(func(s *Stream) { s.QueueRecord(largeRecord) }))
	f.Add(sent(func(s *Stream) { s.Refuse(ErrNotOpen) }))
	f.Fuzz(func(t *testing.T, wire []byte) {
		if record, err := receiver(wire).Receive(&tail.Status{}); len(record) > tail.MaxBytes || (err != nil && record != nil) {
			t.Errorf("got %d bytes and %v", len(record), err)
		}
	})
}
