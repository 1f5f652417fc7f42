package node

import (
	"errors"
	"testing"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

func TestLostCommitIsReportedOnce(t *testing.T) {
	for name, c := range map[string]struct {
		rewinds, durableAtRewind uint64
		want                     error
	}{
		"no rewind":                 {0, 0, nil},
		"durable before the rewind": {1, 5, nil},
		"not yet durable":           {1, 4, ErrLost},
		"two rewinds hide the fact": {2, 5, ErrLost},
	} {
		control := new(shm.Database)
		control.Rewinds.Store(c.rewinds)
		control.DurableAtRewind.Store(c.durableAtRewind)
		conn := &Conn{DB: &Database{Database: &local.Database{Control: control}}}
		if err := conn.reportLostCommit(ConnState{Serial: 5}); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
		if err := conn.reportLostCommit(ConnState{Serial: 5}); err != nil {
			t.Errorf("%s: the second time, %v", name, err)
		}
	}
}
