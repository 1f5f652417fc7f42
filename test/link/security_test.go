package link

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/replication/peer"
	"github.com/walrust-go/walrust/test/require"
)

func TestUnknownPeerGetsNothing(t *testing.T) {
	c := newCluster(t)
	_, followers := c.startMembers(2)
	var lease election.Lease
	require.OK(t, json.Unmarshal(c.Bucket.Get("leader.json"), &lease))
	subscribe := func(id, keyPath string) error {
		identity, err := peer.NewIdentity(id, keyPath)
		require.OK(t, err)
		client := peer.NewClient(identity)
		defer client.Close()
		s, err := client.Open(t.Context(), lease.Link, "stream", db)
		if err != nil {
			return err
		}
		defer s.Close()
		if err := s.Send(struct{}{}); err != nil {
			return err
		}
		return s.Expect(new(any))
	}
	keys, err := filepath.Glob(followers[0].Node.Path(".walrust/*/link.key"))
	require.OK(t, err)
	require.OK(t, subscribe("b", keys[0]))
	for id, key := range map[string]string{"stranger": t.TempDir() + "/key", "b": t.TempDir() + "/key", "a": keys[0]} {
		if subscribe(id, key) == nil {
			t.Errorf("%s was served with a key that it has not published", id)
		}
	}
}

// newAuthority returns the options for a new CA and a certificate that it has signed.
func newAuthority(t *testing.T) (ca, certAndKey string) {
	dir := t.TempDir()
	save := func(name, kind string, der []byte, err error) string {
		require.OK(t, err)
		require.OK(t, os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return fmt.Sprintf("link_%s=%s", name, filepath.Join(dir, name))
	}
	rootPublic, rootKey, err := ed25519.GenerateKey(nil)
	require.OK(t, err)
	public, key, err := ed25519.GenerateKey(nil)
	require.OK(t, err)
	expiry := time.Now().AddDate(0, 0, 1)
	root := &x509.Certificate{Subject: pkix.Name{CommonName: "root"}, NotAfter: expiry, IsCA: true, BasicConstraintsValid: true}
	der, err := x509.CreateCertificate(rand.Reader, root, root, rootPublic, rootKey)
	ca = save("ca", "CERTIFICATE", der, err)
	der, err = x509.CreateCertificate(rand.Reader, &x509.Certificate{Subject: pkix.Name{CommonName: "node"}, NotAfter: expiry}, root, public, rootKey)
	certAndKey = save("cert", "CERTIFICATE", der, err)
	der, err = x509.MarshalPKCS8PrivateKey(key)
	return ca, certAndKey + "&" + save("key", "PRIVATE KEY", der, err)
}

func TestOperatorsCA(t *testing.T) {
	ca, cert := newAuthority(t)
	otherCA, otherCert := newAuthority(t)
	c := newCluster(t, quorum, ca, cert)
	a, followers := c.startMembers(2)
	outsider := c.add("outsider", otherCA, otherCert)
	held := a.holdBackBatches()
	a.Exec(insert("x"))
	followers[0].WaitFor(listRows, "first x")
	outsider.waitError("following by the bucket", "link_ca")
	outsider.Require(listRows, "first")
	held.Remove()
	a.waitLinked(2, 1)
	c.requireIntact(a, followers[0], outsider)

	mismatched := c.node("muddled", otherCert).StartShell()
	if _, err := mismatched.TryOpen(db); err == nil {
		t.Fatal("a node opened with a certificate that its CA has not signed")
	}
	mismatched.WaitStderr("link_ca, link_cert and link_key must be")
}
