package node

import (
	"testing"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/test/require"
)

func TestWhenAWriteWaitsForTheGate(t *testing.T) {
	type lease = local.LeaseStatus
	newcomer := lease{Prospect: election.UnlessRenewed, Lease: election.Lease{InstanceID: "a"}}
	for name, test := range map[string]struct {
		lease    lease
		db       local.DatabaseStatus
		epoch    uint64
		draining bool
		want     bool
	}{
		"a follower":                        {},
		"a newcomer":                        {lease: newcomer, want: true},
		"a newcomer that has a stream":      {lease: newcomer, db: local.DatabaseStatus{Source: "a"}},
		"claiming":                          {lease: lease{Prospect: election.Claiming}, want: true},
		"gathering":                         {lease: lease{Held: true}, want: true},
		"gathering from too few":            {lease: lease{Held: true, Error: "too few"}},
		"renewing after one failure":        {lease: lease{Held: true, Error: "reset", Failures: 1}, epoch: 2, want: true},
		"renewing in an outage":             {lease: lease{Held: true, Error: "reset", Failures: local.OpenTries}, epoch: 2},
		"failing to take over":              {lease: lease{Held: true}, db: local.DatabaseStatus{Failures: local.OpenTries}, epoch: 2},
		"handing over":                      {lease: lease{Held: true}, epoch: 2, draining: true},
		"joining as the last process stops": {lease: lease{Held: true, Retiring: true}, epoch: 2, draining: true, want: true},
	} {
		require.Equal(t, name, aboutToLead(test.lease, test.db, test.epoch, test.draining), test.want)
	}
}
