package harness

import (
	"encoding/json"
	"slices"
	"strings"
)

// Bucket reads and tampers with a cluster's objects. It bypasses every proxy
// and shares no code with walrust's stores. Keys are relative to the replica URL.
type Bucket struct {
	t       T
	objects objects
}

type objects interface {
	keys() ([]string, error)
	get(key string) ([]byte, error)
	put(key string, data []byte) error
	remove(key string) error
}

// Keys returns the sorted keys that start with prefix.
func (b *Bucket) Keys(prefix string) []string {
	b.t.Helper()
	keys, err := b.objects.keys()
	check(b.t, err, "list the bucket")
	slices.Sort(keys)
	return slices.DeleteFunc(keys, func(key string) bool { return !strings.HasPrefix(key, prefix) })
}

// Batches returns the keys of a database's batches, oldest first.
func (b *Bucket) Batches(db string) []string {
	b.t.Helper()
	return b.Keys(db + "/0000/")
}

// Get returns an object that must exist.
func (b *Bucket) Get(key string) []byte {
	b.t.Helper()
	data, err := b.objects.get(key)
	check(b.t, err, "get "+key)
	return data
}

// Put writes an object unconditionally.
func (b *Bucket) Put(key string, data []byte) {
	b.t.Helper()
	check(b.t, b.objects.put(key, data), "put "+key)
}

// Delete removes an object.
func (b *Bucket) Delete(key string) {
	b.t.Helper()
	check(b.t, b.objects.remove(key), "delete "+key)
}

// Contents returns every object whose key starts with prefix, by key.
func (b *Bucket) Contents(prefix string) map[string]string {
	b.t.Helper()
	contents := map[string]string{}
	for _, key := range b.Keys(prefix) {
		contents[key] = string(b.Get(key))
	}
	return contents
}

// Lease returns leader.json.
func (b *Bucket) Lease() Lease {
	b.t.Helper()
	var lease Lease
	check(b.t, json.Unmarshal(b.Get("leader.json"), &lease), "decode leader.json")
	return lease
}

// LeaseReleased reports whether the last leader has given up the lease.
func (b *Bucket) LeaseReleased() bool {
	b.t.Helper()
	var lease struct{ Released bool }
	check(b.t, json.Unmarshal(b.Get("leader.json"), &lease), "decode leader.json")
	return lease.Released
}
