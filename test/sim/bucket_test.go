package sim

import (
	"hash/crc32"
	"slices"
	"strconv"
	"strings"

	"github.com/walrust-go/walrust/internal/store"
)

const (
	databaseName = "db"
	batchDir     = databaseName + "/0000/"
	snapshotDir  = databaseName + "/0001/"
	leaseKey     = "leader.json"
)

// bucket is a strongly consistent object store, with no network before it.
type bucket struct {
	objects []object // in key order
}

type object struct {
	key, etag string
	data      []byte
}

func (b *bucket) find(key string) (int, bool) {
	return slices.BinarySearchFunc(b.objects, key, func(o object, key string) int { return strings.Compare(o.key, key) })
}

func (b *bucket) get(key string) (object, error) {
	if i, ok := b.find(key); ok {
		return b.objects[i], nil
	}
	return object{}, store.ErrNotFound
}

// put gives equal bytes an equal ETag, as S3 does.
func (b *bucket) put(key string, data []byte, cond store.Condition) (string, error) {
	i, exists := b.find(key)
	if (cond.Absent && exists) || (cond.ETag != "" && (!exists || b.objects[i].etag != cond.ETag)) {
		return "", store.ErrCondition
	}
	if !exists {
		b.objects = slices.Insert(b.objects, i, object{})
	}
	b.objects[i] = object{key, strconv.FormatUint(uint64(crc32.ChecksumIEEE(data)), 16), data}
	return b.objects[i].etag, nil
}

func (b *bucket) remove(key string) {
	if i, ok := b.find(key); ok {
		b.objects = slices.Delete(b.objects, i, i+1)
	}
}

func (b *bucket) list(dir, startAfter string, limit int) (entries []store.Entry) {
	i, _ := b.find(max(dir, startAfter))
	for _, o := range b.objects[i:] {
		name, inside := strings.CutPrefix(o.key, dir)
		if !inside || (limit > 0 && len(entries) == limit) {
			break
		}
		if o.key != startAfter && !strings.Contains(name, "/") {
			entries = append(entries, store.Entry{Key: o.key, Size: int64(len(o.data))})
		}
	}
	return entries
}

func (b *bucket) dirs(dir string) (names []string) {
	for _, o := range b.objects {
		rest, inside := strings.CutPrefix(o.key, dir)
		if name, _, nested := strings.Cut(rest, "/"); inside && nested && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}
