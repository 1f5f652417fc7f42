package shipper

import (
	"time"

	"github.com/walrust-go/walrust/capture"
)

// adoptWithin bounds how long a rescued replacement waits for its node to lead. Nobody would
// expect a much later failover to bring it back.
const adoptWithin = time.Minute

// checkAdoption gives up a waiting replacement once it would undo what its node has not seen, or
// take effect under an application that has been given the log's database.
func (r *Replica) checkAdoption(s capture.State) {
	fenced := r.heldEpoch != 0 && s.Shipped.Epoch == r.heldEpoch // the fence may hold the node's own recovered commits
	switch {
	case s.AdoptOnto == 0:
	case s.Shipped.Checksum != s.AdoptOnto && !fenced:
		r.File.DropReplacement("another node has written the log since")
	case r.heldEpoch == 0 && r.Lease.Follows():
		r.File.DropReplacement("this node does not lead")
	case r.log.Clock.Elapsed() > r.adoptBy:
		r.File.DropReplacement("this node did not get to lead in time")
	}
}
