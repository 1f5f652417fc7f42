package failover

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/batch"
	"github.com/walrust-go/walrust/internal/restore"
	"github.com/walrust-go/walrust/test/harness"
)

// pruner is the harshest retention that the fence rules allow. It also proves
// that the log is one chain, since it applies every batch before deleting it.
type pruner struct {
	t      *testing.T
	bucket *harness.Bucket
	image  restore.Image

	newest   string // the key of the last batch in the image
	snapshot string
	fences   map[string]bool // whether each has been emptied
}

func newPruner(t *testing.T, c *harness.Cluster) *pruner {
	t.Helper()
	file, err := os.Create(filepath.Join(t.TempDir(), "image.db"))
	must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return &pruner{t: t, bucket: c.Bucket, image: restore.Image{File: file}, fences: map[string]bool{}}
}

// prune writes a snapshot of the head, empties each fence before the newest
// batch, and deletes the other batches before it.
func (p *pruner) prune() {
	p.t.Helper()
	keys := p.bucket.Batches(db)
	for _, key := range keys {
		if key <= p.newest {
			continue
		}
		epoch := p.image.Head.Epoch
		if err := p.image.Apply(bytes.NewReader(p.bucket.Get(key))); err != nil {
			p.t.Fatalf("%s does not continue the log: %v", key, err)
		}
		if p.newest = key; p.image.Head.Epoch != epoch {
			p.fences[key] = false
		}
	}
	p.putSnapshot()
	for _, key := range keys[:len(keys)-1] {
		if emptied, fence := p.fences[key]; !fence {
			p.bucket.Delete(key)
		} else if !emptied {
			p.bucket.Put(key, nil)
			p.fences[key] = true
		}
	}
}

func (p *pruner) putSnapshot() {
	p.t.Helper()
	head := p.image.Head
	head.First, head.Pre = 0, 0
	var body bytes.Buffer
	_, err := batch.Encode(&body, head.Header, "", func(emit batch.PageFunc) (ltx.Checksum, error) {
		page := make([]byte, head.PageSize)
		for i := range head.PageCount {
			if _, err := p.image.File.ReadAt(page, int64(i)*int64(len(page))); err != nil {
				return 0, err
			}
			if err := emit(i+1, page); err != nil {
				return 0, err
			}
		}
		return head.Post, nil
	})
	must(p.t, err)
	key := db + "/0001/" + ltx.FormatFilename(1, head.Last.MaxTXID())
	p.bucket.Put(key, body.Bytes())
	if p.snapshot != "" && p.snapshot != key {
		p.bucket.Delete(p.snapshot)
	}
	p.snapshot = key
}
