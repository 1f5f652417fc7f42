package client

import (
	"sync"

	"github.com/google/uuid"
)

// identity names a request to the cluster, which remembers the latest request of
// each UUID. So calls that overlap need one each.
type identity struct {
	uuid     string
	sequence int64
}

// identities holds those not in use. There are as many as calls have ever overlapped.
type identities struct {
	mu   sync.Mutex
	idle []*identity
}

func (p *identities) next() *identity {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == 0 {
		return &identity{uuid: uuid.NewString(), sequence: 1}
	}
	id := p.idle[len(p.idle)-1]
	p.idle = p.idle[:len(p.idle)-1]
	id.sequence++
	return id
}

func (p *identities) done(id *identity) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, id)
}
