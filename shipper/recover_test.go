package shipper

import (
	"testing"

	"github.com/walrust-go/walrust/capture"
	"github.com/walrust-go/walrust/internal/ltx/batch"
	"github.com/walrust-go/walrust/internal/replication/tail"
)

func TestSpoolCoversARecordOnlyWithProof(t *testing.T) {
	record := tail.Meta{Info: batch.Info{Header: batch.Header{Origin: 3, Serial: 10}, Post: 77}, Hash: 88}
	for _, c := range []struct {
		origin, serial, hash uint64
		want                 bool
	}{
		{3, 10, 88, true},
		{3, 11, 99, true},
		{3, 10, 99, false}, // the record holds an eleventh commit, which a power cut took from the file
		{3, 9, 88, false},
		{2, 11, 88, false},
	} {
		s := capture.State{Spooled: 1, Sealed: batch.Position{Origin: c.origin, Serial: c.serial, Checksum: 77}, Hash: c.hash, LedLast: true}
		if spoolCovers(s, record) != c.want {
			t.Errorf("%+v", c)
		}
		// A restored file's spool names the last leader's epoch, but counts other commits.
		s.LedLast, s.Restored = false, true
		if spoolCovers(s, record) {
			t.Errorf("restored: %+v", c)
		}
	}
}
