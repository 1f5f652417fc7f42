package serve

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/url"
	"strings"

	"github.com/walrust-go/walrust/internal/config"
)

// owner is the node that holds a stream. A baton is SECRET.ADDRESS_HASH.NODE, where only the
// secret gives access. A caller can forge the rest, so a baton holds no address: the hash only
// picks among the addresses that the bucket gives for the node.
//
// The zero owner stands for a baton of an earlier release, which is the secret alone.
type owner struct{ node, addressHash string }

func ownerAt(node string, address *url.URL) owner {
	sum := sha256.Sum256([]byte(address.String()))
	return owner{node: node, addressHash: hex.EncodeToString(sum[:4])}
}

func (o owner) newBaton() string {
	return rand.Text() + "." + o.addressHash + "." + url.QueryEscape(o.node)
}

// ownerOf reports false for a baton that no node can have made.
func ownerOf(baton string) (owner, bool) {
	_, rest, named := strings.Cut(baton, ".")
	if !named {
		return owner{}, true
	}
	hash, escaped, _ := strings.Cut(rest, ".")
	node, err := url.QueryUnescape(escaped)
	return owner{node: node, addressHash: hash}, err == nil && config.CheckKeyPart("node", node) == nil
}
