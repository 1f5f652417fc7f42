package remote

const (
	firstRunBytes = 16 << 10
	maxRunBytes   = 4 << 20
	runGrowth     = 4
)

// readAhead picks how much to fetch around a page that is not cached. It follows a
// few scans at once, in either direction, and fetches more the longer each goes on.
type readAhead struct {
	limitBytes int64
	runs       [8]run // the most recent first
}

// run is the last fetch of one scan.
type run struct {
	key        string
	start, end int64
	bytes      int64 // the most that this fetch could take
}

// around returns the frames of b to fetch, from first up to end. They include frame i,
// and no frame that is already cached.
func (a *readAhead) around(key string, b *block, i int, cached func(i int) bool) (first, end int) {
	at := b.offset(i)
	next, backward, replaced := run{key: key, bytes: firstRunBytes}, false, len(a.runs)-1
	for n, r := range a.runs {
		if r.key == key && r.start-r.bytes <= at && at < r.end+r.bytes {
			next.bytes, backward, replaced = min(r.bytes*runGrowth, a.limitBytes), at < r.start, n
			break
		}
	}
	first, end = i, i+1
	for backward && first > 0 && b.offset(end)-b.offset(first-1) <= next.bytes && !cached(first-1) {
		first--
	}
	// A scan also seems to turn back after it has looked ahead, at an interior page.
	for end < len(b.pgnos) && b.offset(end+1)-b.offset(first) <= next.bytes && !cached(end) {
		end++
	}
	next.start, next.end = b.offset(first), b.offset(end)
	copy(a.runs[1:], a.runs[:replaced])
	a.runs[0] = next
	return first, end
}
