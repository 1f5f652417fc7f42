package storetest

import (
	"io"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/walrust-go/walrust/internal/store"
)

// Put writes an object or ends the test, and returns its ETag.
func Put(t testing.TB, s store.Store, key, content string, cond store.Condition) string {
	t.Helper()
	etag, err := s.Put(t.Context(), key, store.Bytes([]byte(content)), cond)
	if err != nil {
		t.Fatal(err)
	}
	return etag
}

// Holds ends the test unless key has this content, and returns its ETag.
func Holds(t testing.TB, s store.Store, key, want string) string {
	t.Helper()
	obj, err := s.Get(t.Context(), key)
	if err != nil {
		t.Fatal(err)
	}
	defer obj.Close()
	got, err := io.ReadAll(obj)
	if err != nil || string(got) != want || obj.Size != int64(len(want)) {
		t.Fatalf("%s holds %.40q (read %d bytes of %d, %v), want %.40q (%d bytes)", key, got, len(got), obj.Size, err, want, len(want))
	}
	return obj.ETag
}

// Noise returns n bytes that depend only on seed.
func Noise(seed byte, n int) string {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

func tryPut(t testing.TB, s store.Store, key, content string, cond store.Condition) error {
	_, err := s.Put(t.Context(), key, store.Bytes([]byte(content)), cond)
	return err
}

// together runs work(0) to work(n-1) at once.
func together(n int, work func(i int)) {
	var workers sync.WaitGroup
	for i := range n {
		workers.Go(func() { work(i) })
	}
	workers.Wait()
}
