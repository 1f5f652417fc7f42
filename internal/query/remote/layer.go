package remote

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/ltx/ltxlog"
)

const (
	// A file up to maxWholeBytes is fetched in one request, and its checksum verified.
	maxWholeBytes = 32 << 10
	// An index that fits in the last endBytes comes with the footer, and stays outside
	// the cache. A long chain has many small files, and a lookup may search them all.
	endBytes = 1 << 10
)

// layer is one LTX file, open for reading single pages. It is safe for concurrent use.
type layer struct {
	batch.Info
	file     ltxlog.File
	log      ltxlog.Log // reads through pin
	pin      *pinned
	cache    *cache
	index    index
	resident *block // the whole index, if it is small
}

func openLayer(ctx context.Context, log *ltxlog.Log, file ltxlog.File, c *cache) (*layer, error) {
	l := &layer{file: file, log: *log, cache: c, pin: &pinned{Store: log.Store, object: object{key: file.Key, size: file.Size}}}
	l.log.Store = l.pin
	return l, l.nameFile(l.open(ctx))
}

func (l *layer) open(ctx context.Context) error {
	if l.file.Size < ltx.HeaderSize+footerBytes {
		return damaged("it is cut short")
	}
	head, err := l.bytes(ctx, 0, ltx.HeaderSize)
	if err != nil {
		return err
	}
	endStart := max(0, l.file.Size-endBytes)
	end, err := l.bytes(ctx, endStart, l.file.Size-endStart)
	if err != nil {
		return err
	}
	footer := end[len(end)-footerBytes:]
	if l.Info, err = batch.Peek(head, footer); err != nil {
		return err
	}
	if l.Foreign != l.log.Foreign {
		return damaged("its header is not one that this log's writer uses")
	}
	if err := l.file.Holds(l.Header); err != nil {
		return err
	}
	if l.index, err = locateIndex(l.Header, l.file.Size, footer); err != nil {
		return err
	}
	if l.index.start >= endStart {
		l.resident, err = l.index.parseBlock(0, end[l.index.start-endStart:l.index.end-endStart])
		return err
	}
	// Prefetch: layers open in parallel, while the first lookup would fetch their blocks in turn.
	_, err = l.block(ctx, 0)
	return err
}

// nameFile adds the file's key to an error that does not have one.
func (l *layer) nameFile(err error) error {
	if _, named := errors.AsType[*ltxlog.FileError](err); err == nil || named {
		return err
	}
	return &ltxlog.FileError{Key: l.file.Key, Err: err}
}

func (l *layer) part(kind partKind, n int64) part { return part{l.pin.object, kind, n} }

// bytes returns a range of the file, which the caller must not change.
func (l *layer) bytes(ctx context.Context, offset, n int64) ([]byte, error) {
	if l.file.Size > maxWholeBytes {
		return l.log.Bytes(ctx, l.file, offset, n)
	}
	whole, ok := l.cache.get(l.part(wholeFile, 0)).([]byte)
	if !ok || !l.pin.seen {
		var err error
		if whole, err = l.log.Bytes(ctx, l.file, 0, l.file.Size); err != nil {
			return nil, err
		}
		if err := verify(whole); err != nil {
			return nil, err
		}
		l.cache.put(l.part(wholeFile, 0), whole, len(whole))
	}
	return whole[offset : offset+n], nil
}

func verify(file []byte) error {
	r, err := batch.NewReader(bytes.NewReader(file))
	if err == nil {
		_, err = r.Pages(func(uint32, []byte) error { return nil })
	}
	return err
}

func (l *layer) block(ctx context.Context, n int64) (*block, error) {
	if l.resident != nil {
		return l.resident, nil
	}
	if b, ok := l.cache.get(l.part(indexBlock, n)).(*block); ok {
		return b, nil
	}
	offset, length := l.index.span(n)
	data, err := l.bytes(ctx, offset, length)
	if err != nil {
		return nil, err
	}
	b, err := l.index.parseBlock(n, data)
	if err == nil {
		l.cache.put(l.part(indexBlock, n), b, b.bytes())
	}
	return b, err
}

// read fills page, if the file holds it.
func (l *layer) read(ctx context.Context, pgno uint32, page []byte, ahead *readAhead) (found bool, err error) {
	b, err := l.index.search(pgno, func(n int64) (*block, error) { return l.block(ctx, n) })
	if err != nil {
		return false, err
	}
	i, found := slices.BinarySearch(b.pgnos, pgno)
	if !found {
		return false, nil
	}
	frame, err := l.frame(ctx, b, i, ahead)
	if err != nil {
		return false, err
	}
	return true, decodeFrame(frame, pgno, page)
}

func (l *layer) frame(ctx context.Context, b *block, i int, ahead *readAhead) ([]byte, error) {
	if l.file.Size <= maxWholeBytes {
		return l.bytes(ctx, b.offset(i), b.offset(i+1)-b.offset(i))
	}
	partOf := func(i int) part { return l.part(pageFrame, int64(b.pgnos[i])) }
	if frame, ok := l.cache.get(partOf(i)).([]byte); ok {
		return frame, nil
	}
	first, end := ahead.around(l.file.Key, b, i, func(i int) bool { return l.cache.get(partOf(i)) != nil })
	start := b.offset(first)
	data, err := l.bytes(ctx, start, b.offset(end)-start)
	if err != nil {
		return nil, err
	}
	cut := func(i int) []byte { return data[b.offset(i)-start : b.offset(i+1)-start] }
	for n := first; n < end; n++ {
		// A copy, or one frame in the cache would keep the whole run in memory.
		frame := bytes.Clone(cut(n))
		l.cache.put(partOf(n), frame, cap(frame))
	}
	return cut(i), nil
}
