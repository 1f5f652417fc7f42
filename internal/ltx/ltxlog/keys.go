package ltxlog

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/superfly/ltx"

	"github.com/walrust-go/walrust/internal/ltx/batch"
)

// lastForeignLevel holds Litestream's snapshots.
const lastForeignLevel = 9

// parseLevel accepts a directory's name only as the log's writer spells it.
func (l *Log) parseLevel(name string) (level int, ok bool) {
	last, format := LastRangeLevel, "%04d"
	if l.Foreign {
		last = lastForeignLevel
		if strings.HasSuffix(l.Name, foreignDir) {
			format = "%d"
		}
	}
	level, _ = strconv.Atoi(name)
	return level, 0 <= level && level <= last && name == fmt.Sprintf(format, level)
}

// parseKey describes the LTX file at key. It reports false unless the log's writer could have
// given a file exactly that key: anything else must not be read, counted or pruned.
func (l *Log) parseKey(key string) (File, bool) {
	rest, inLog := strings.CutPrefix(key, l.Name+"/")
	dir, name, _ := strings.Cut(rest, "/")
	level, isLevel := l.parseLevel(dir)
	low, high, err := ltx.ParseFilename(name)
	if !inLog || !isLevel || err != nil {
		return File{}, false
	}
	if l.Foreign {
		return File{Key: key, Level: level, First: batch.Number(low - 1), Last: batch.Number(high - 1)}, 0 < low && low <= high
	}
	first, last, ok := batch.Range(low, high)
	suitsLevel := (level != 0 || first == last) && (level != SnapshotLevel || first == 0)
	return File{Key: key, Level: level, First: first, Last: last}, ok && suitsLevel
}

// Owns reports whether key names one of the log's objects.
func (l *Log) Owns(key string) bool {
	_, isFile := l.parseKey(key)
	return isFile || key == l.metaKey() || key == l.RetentionKey()
}

// RetentionKey is the key of the last leader's retention settings.
func (l *Log) RetentionKey() string { return l.Name + "/retention.json" }
