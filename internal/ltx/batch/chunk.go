package batch

import (
	"runtime"
	"slices"
	"sync"

	"github.com/walrust-go/walrust/internal/sys/report"
)

const (
	// chunkBytes is how many bytes of pages one goroutine compresses or expands at a
	// time. A file that fits in one chunk starts no goroutine.
	chunkBytes = 256 << 10
	// maxChunks bounds the chunks in a pipeline, and so a codec's buffers to about 8 MiB.
	maxChunks = 16
)

// chunk is a few pages, plain and compressed. Its buffers grow on demand, so
// that a process that makes only small batches keeps only small buffers.
type chunk struct {
	entries []entry
	pages   []byte
	frames  []byte // as the file holds them
	sums    []Sum  // filled in by a reader
	matches matchTable

	working sync.WaitGroup
	err     error
}

// entry describes one page of a chunk.
type entry struct {
	pgno       uint32
	start, end int    // of its frame
	crc        uint64 // of the page alone
}

var chunks = sync.Pool{New: func() any { return new(chunk) }}

func newChunk() *chunk { return chunks.Get().(*chunk) }

func (c *chunk) reset() {
	c.entries, c.pages, c.frames, c.sums, c.err = c.entries[:0], c.pages[:0], c.frames[:0], c.sums[:0], nil
}

func (c *chunk) release() {
	c.reset()
	chunks.Put(c)
}

// extend lengthens b by n bytes of any content.
func extend(b []byte, n int) []byte { return slices.Grow(b, n)[:len(b)+n] }

// pipeline works on chunks in parallel, and gives them back in order. Only
// its owner's goroutine reads, writes or calls back. The owner defers stop.
type pipeline struct{ queue []*chunk }

func (p *pipeline) start(c *chunk, work func(*chunk) error) {
	p.queue = append(p.queue, c)
	c.working.Go(func() { c.err = report.Guard(func() error { return work(c) }) })
}

// makeRoom hands finished chunks to use until another may start.
func (p *pipeline) makeRoom(use func(*chunk) error) error {
	return p.drainTo(min(2*runtime.GOMAXPROCS(0), maxChunks)-1, use)
}

func (p *pipeline) drainTo(left int, use func(*chunk) error) (err error) {
	for err == nil && len(p.queue) > left {
		c := p.queue[0]
		p.queue = slices.Delete(p.queue, 0, 1)
		c.working.Wait()
		err = c.err
		if err == nil {
			err = use(c)
		}
		c.release()
	}
	return err
}

func (p *pipeline) stop() {
	for _, c := range p.queue {
		c.working.Wait()
		c.release()
	}
	p.queue = nil
}
