// Package link is a node's end of the peer link: its identity, its client, its store of
// tails, its listener, and which peers it trusts. Packages membership and streaming speak
// over it. docs/link.md describes the protocol.
//
// The process that runs the lease listens for the whole node, and passes a stream on by a
// Unix socket if another process runs that stream's database. The only lock is the trust cache's.
package link

import (
	"path/filepath"
	"time"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/internal/replication/quorum"
	"github.com/walrust-go/walrust/internal/replication/tail"
	"github.com/walrust-go/walrust/internal/sys/shm"
)

// The routes of the link.
const (
	RouteHello  = "hello"  // a leader checks that it can reach a would-be member
	RouteWatch  = "watch"  // a follower stays connected to the leader
	RouteStream = "stream" // a follower receives one database's records
	RouteGather = "fence"  // a candidate gathers a member's promise and tails; this writes no fence
)

const (
	// LookupTimeout bounds a search of the bucket for another node's registration.
	LookupTimeout = 2 * time.Second
	// AnswerTimeout bounds the wait for a peer's first message.
	AnswerTimeout = 2 * time.Second
	// MinRedial and MaxRedial bound the pause before a lost connection is tried again.
	MinRedial, MaxRedial = 25 * time.Millisecond, 2 * time.Second
	// FlushBytes is how much a sender queues on a stream before it flushes.
	FlushBytes = 256 << 10
)

// A node keeps at most so much of one database's tail. A gathered tail is the union of several.
var (
	OwnTailBound      = tail.Bound{Bytes: 1 << 30, Batches: 128}
	GatheredTailBound = tail.Bound{Bytes: 16 << 30, Batches: 2048}
)

// Link is one process's part in the peer link. A node without a link has a nil *Link.
type Link struct {
	Client *peer.Client
	Tails  *tail.Store
	// Key names this node as a member.
	Key quorum.Key
	// Commits is notified by the shim, when a database with followers has a commit to stream,
	// and by the membership, when acknowledgements start or stop counting. It wakes the producers.
	Commits *shm.Notifier

	node     *local.Node
	identity *peer.Identity
}

// Open loads or makes the node's key and its store of tails. It does not listen.
func Open(node *local.Node) (*Link, error) {
	tails, err := tail.OpenStore(local.TailsPath(node.Dir), &node.Control.Promise)
	if err != nil {
		return nil, local.Unwritable(err)
	}
	var identity *peer.Identity
	if o := node.Options.Link; o.CA != "" {
		identity, err = peer.OperatorIdentity(node.ID, o.CA, o.Cert, o.Key)
	} else {
		identity, err = peer.NewIdentity(node.ID, filepath.Join(node.Dir, "link.key"))
	}
	if err != nil {
		return nil, err
	}
	return &Link{Client: peer.NewClient(identity), Tails: tails, Key: quorum.Key{ID: node.ID, Disk: tails.Disk()},
		Commits: shm.NewNotifier(&node.Control.Commit), node: node, identity: identity}, nil
}

// Close ends the link's connections and its notifier.
func (l *Link) Close() {
	l.Client.Close()
	l.Commits.Close()
}

// Member returns this node as it appears in a member set.
func (l *Link) Member() quorum.Member {
	return quorum.Member{Key: l.Key, Endpoint: l.node.Endpoint(), Zone: l.node.Options.Link.Zone}
}

// OpenGathered opens the copy of the members' tails of one database, which a candidate makes.
func (l *Link) OpenGathered(database string) (*tail.Log, error) {
	return tail.Open(l.Tails.Gathered().Of(database), GatheredTailBound)
}
