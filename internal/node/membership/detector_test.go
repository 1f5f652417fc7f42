package membership

import (
	"testing"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/link"
)

type attempt struct {
	result watchResult
	at     time.Duration
}

// lastVerdict plays attempts to watch one leader.
func lastVerdict(fastFailover bool, attempts ...attempt) (v verdict) {
	d := failureDetector{fastFailover: fastFailover, leasePoll: time.Second}
	for _, a := range attempts {
		d, v = d.step(election.View{Lease: election.Lease{Epoch: 3, SessionID: "leader"}}, a.result, time.Hour+a.at)
	}
	return v
}

func TestLeaderIsDeadOnlyAfterItsPortHasKeptRefusing(t *testing.T) {
	ended, refused := attempt{watchEnded, 0}, attempt{portRefused, 0}
	later := attempt{portRefused, deadAfter}
	for name, c := range map[string]struct {
		verdict verdict
		dead    bool
	}{
		"refused for long enough": {lastVerdict(true, ended, refused, later), true},
		"refused too briefly":     {lastVerdict(true, ended, refused, attempt{portRefused, deadAfter - 1}), false},
		"never reached":           {lastVerdict(true, refused, later), false},
		"silent in between":       {lastVerdict(true, ended, refused, attempt{dialFailed, 1}, later), false},
		"back again":              {lastVerdict(true, ended, refused, later, attempt{watchEnded, deadAfter}), false},
		"no fast failover":        {lastVerdict(false, ended, refused, later), false},
	} {
		if c.verdict.leaderDead != c.dead {
			t.Errorf("%s: dead is %t", name, c.verdict.leaderDead)
		}
	}
}

func TestLostWatchIsFollowedByEarlyReadsAndThenSlowerDials(t *testing.T) {
	ended := attempt{watchEnded, 0}
	if v := lastVerdict(true, ended); v != (verdict{pause: link.MinRedial, readLease: true}) {
		t.Errorf("at the end of the watch: %+v", v)
	}
	if v := lastVerdict(true, ended, attempt{dialFailed, link.MinRedial - 1}); v.readLease {
		t.Error("the lease is read again at once")
	}
	if v := lastVerdict(true, ended, attempt{dialFailed, time.Minute}); v != (verdict{pause: link.MaxRedial}) {
		t.Errorf("a minute later: %+v", v)
	}
}
