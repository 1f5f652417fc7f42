// Package peer is the transport of the peer link: HTTP/2 over mutual TLS, with framed messages
// in both directions of one request. It owns the nodes' keys, the sockets and the framing. The
// node calls it, and defines the routes and their messages. docs/link.md describes the
// protocol.
//
// Client.mu is a leaf. Serve has one lock of its own, which each handler and each call of
// known holds for reading, so that Serve can wait for them.
package peer

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/walrust-go/walrust/internal/sys/durable"
)

// Identity is the certificate by which a node proves who it is, and its means of checking
// peers.
type Identity struct {
	ID string
	// selfSigned is the certificate over the node's own key. It is nil if the operator
	// supplies the three files below.
	selfSigned                *tls.Certificate
	caPath, certPath, keyPath string
}

// NewIdentity uses the key at keyPath, and makes one if there is none.
func NewIdentity(id, keyPath string) (*Identity, error) {
	key, err := loadKey(keyPath)
	if errors.Is(err, fs.ErrNotExist) {
		err = makeKey(keyPath)
		if err == nil || errors.Is(err, fs.ErrExist) { // another process may have made it first
			key, err = loadKey(keyPath)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("the key of the peer link: %w", durable.Explain(err))
	}
	// Peers check only the certificate's key and name, so its dates do not matter.
	template := &x509.Certificate{Subject: pkix.Name{CommonName: id}, NotBefore: time.Unix(0, 0), NotAfter: time.Now().AddDate(100, 0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, fmt.Errorf("make a certificate for node %q: %w", id, err)
	}
	leaf, err := x509.ParseCertificate(der)
	return &Identity{ID: id, selfSigned: &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}}, err
}

// OperatorIdentity uses the operator's own files. They are read at each handshake,
// so that they can rotate.
func OperatorIdentity(id, caPath, certPath, keyPath string) (*Identity, error) {
	i := &Identity{ID: id, caPath: caPath, certPath: certPath, keyPath: keyPath}
	cert, err := i.certificate()
	if err == nil {
		chain := []*x509.Certificate{}
		for _, der := range cert.Certificate {
			if c, err := x509.ParseCertificate(der); err == nil {
				chain = append(chain, c)
			}
		}
		err = i.verifyChain(chain)
	}
	if err != nil {
		return nil, fmt.Errorf("link_ca, link_cert and link_key must be PEM files of a CA, a certificate that it signed, and its key: %w", err)
	}
	return i, nil
}

func makeKey(path string) error {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	file, err := durable.Create(path)
	if err != nil {
		return err
	}
	defer file.Discard()
	if err := pem.Encode(file, &pem.Block{Type: "PRIVATE KEY", Bytes: der}); err != nil {
		return err
	}
	return file.Link()
}

func loadKey(path string) (ed25519.PrivateKey, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(text); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%s is damaged: remove it, and walrust makes another", path)
}

func (i *Identity) certificate() (*tls.Certificate, error) {
	if i.selfSigned != nil {
		return i.selfSigned, nil
	}
	cert, err := tls.LoadX509KeyPair(i.certPath, i.keyPath)
	return &cert, err
}

func fingerprintOf(cert *x509.Certificate) string {
	sum := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return "sha256:" + hex.EncodeToString(sum[:])
}

// Fingerprint is the hash of the node's public key, which the node publishes in the bucket. It
// is empty under an operator's CA.
func (i *Identity) Fingerprint() string {
	if i.selfSigned == nil {
		return ""
	}
	return fingerprintOf(i.selfSigned.Leaf)
}

// ErrUnknown says that a peer could not prove that it is part of the cluster.
var ErrUnknown = errors.New("its key is neither published in the bucket nor signed by link_ca")

// verifyChain checks no host name: the CA is the cluster's own, and addresses move.
func (i *Identity) verifyChain(chain []*x509.Certificate) error {
	text, err := os.ReadFile(i.caPath)
	if err != nil {
		return err
	}
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	if !options.Roots.AppendCertsFromPEM(text) || len(chain) == 0 {
		return fmt.Errorf("%s holds no certificate", i.caPath)
	}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return fmt.Errorf("%w: %w", ErrUnknown, err)
	}
	return nil
}

// tlsConfig is for both the client and the server. known reports whether the node with that id
// has published that fingerprint.
func (i *Identity) tlsConfig(known func(id, fingerprint string) bool) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{"h2"}, SessionTicketsDisabled: true,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return i.certificate() },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return i.certificate() },
		// VerifyConnection takes the place of the usual checks, at both ends.
		ClientAuth: tls.RequireAnyClientCert, InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			chain := state.PeerCertificates
			if i.selfSigned == nil {
				return i.verifyChain(chain)
			}
			if len(chain) == 0 || !known(chain[0].Subject.CommonName, fingerprintOf(chain[0])) {
				return ErrUnknown
			}
			return nil
		},
	}
}
