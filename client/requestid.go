package client

import (
	"sync"

	"github.com/google/uuid"
)

// requestID names a request, so that the cluster runs it exactly once. The cluster remembers
// only the latest request of each UUID, so calls that overlap need a UUID each.
type requestID struct {
	uuid     string
	sequence int64
}

// requestIDs is a pool. It grows to the most calls that have ever overlapped.
type requestIDs struct {
	mu   sync.Mutex // guards idle
	idle []*requestID
}

func (p *requestIDs) next() *requestID {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == 0 {
		return &requestID{uuid: uuid.NewString(), sequence: 1}
	}
	id := p.idle[len(p.idle)-1]
	p.idle = p.idle[:len(p.idle)-1]
	id.sequence++
	return id
}

func (p *requestIDs) done(id *requestID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, id)
}
