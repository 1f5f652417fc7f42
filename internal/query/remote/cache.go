package remote

import (
	"container/list"
	"sync"
)

// object identifies the version of a file that was opened.
type object struct {
	key, etag string
	size      int64
}

type partKind uint8

const (
	wholeFile  partKind = iota
	indexBlock          // by its place in the index
	pageFrame           // by page number
)

// part is the key of a cache entry.
type part struct {
	of   object
	kind partKind
	n    int64
}

// entryBytes is about the memory overhead of one cache entry.
const entryBytes = 256

// cache is an LRU cache of parts of files. Its values never change.
type cache struct {
	limitBytes int64

	mu        sync.Mutex // guards the fields below
	usedBytes int64
	byPart    map[part]*list.Element
	byAge     list.List // of *cached, newest first
}

type cached struct {
	part  part
	value any
	bytes int64
}

func newCache(limitBytes int64) *cache {
	return &cache{limitBytes: limitBytes, byPart: map[part]*list.Element{}}
}

// get returns nil for a part that is not there.
func (c *cache) get(p part) any {
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.byPart[p]
	if element == nil {
		return nil
	}
	c.byAge.MoveToFront(element)
	return element.Value.(*cached).value
}

func (c *cache) put(p part, value any, bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(c.byPart[p])
	entry := &cached{p, value, int64(bytes) + entryBytes}
	c.byPart[p] = c.byAge.PushFront(entry)
	c.usedBytes += entry.bytes
	for c.usedBytes > c.limitBytes {
		c.remove(c.byAge.Back())
	}
}

// forget drops every part of a file, since any may be the one that arrived damaged.
func (c *cache) forget(key string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for p, element := range c.byPart {
		if p.of.key == key {
			c.remove(element)
		}
	}
}

func (c *cache) remove(element *list.Element) {
	if element != nil {
		entry := c.byAge.Remove(element).(*cached)
		delete(c.byPart, entry.part)
		c.usedBytes -= entry.bytes
	}
}

func (c *cache) used() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.usedBytes
}
