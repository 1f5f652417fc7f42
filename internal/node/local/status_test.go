package local

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
)

// Processes of different releases share one node's control blocks during a reload.
func TestStatusesKeepTheirJSONNames(t *testing.T) {
	database := DatabaseStatus{}
	database.Ahead.Epoch = 1
	for want, status := range map[string]any{
		"Ahead CurrentAt Error Failures HasData HistoryError ID LinkError Quiet Refused Sealed SealedCommits Shipped " +
			"SnapshotUnixMilli Source Stepped Tail TailBytes TailUnixMilli": database,
		"ClaimAt CurrentAt Decided Error Failures Held Joined Lease LinkError Node Prospect Retiring Withdrawn": LeaseStatus{},
		"Port address fingerprint":       LinkStatus{},
		"Name NodeDir NodeInode Replica": Owner{NodeInode: 1},
		"node txid":                      StreamStatus{},
	} {
		var fields map[string]any
		data, err := json.Marshal(status)
		if err == nil {
			err = json.Unmarshal(data, &fields)
		}
		if got := strings.Join(slices.Sorted(maps.Keys(fields)), " "); got != want || err != nil {
			t.Errorf("%T has %q, want %q: %v", status, got, want, err)
		}
	}
}
