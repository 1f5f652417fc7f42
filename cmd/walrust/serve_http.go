package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/http/route"
)

const (
	headerTimeout = 10 * time.Second
	// idleTimeout outlasts that of walrust's own clients, so that they close first.
	idleTimeout = 2 * time.Minute

	// A stop waits this long for open transactions, and then for requests.
	drainTimeout  = 5 * time.Second
	finishTimeout = 10 * time.Second
	// lastCall lets a request that is on its way be answered, and not cut off.
	lastCall = 200 * time.Millisecond
)

// httpFlags say where and how a command listens.
type httpFlags struct{ addr, cert, key, ca string }

func addHTTPFlags(cmd *cobra.Command) *httpFlags {
	var f httpFlags
	flags := cmd.Flags()
	flags.StringVar(&f.addr, "http", "127.0.0.1:8080", "where to listen; a bare port means loopback, and port 0 picks one")
	flags.StringVar(&f.cert, "tls-cert", "", "serve HTTPS with the certificate chain in this PEM file")
	flags.StringVar(&f.key, "tls-key", "", "the PEM file with that certificate's key")
	flags.StringVar(&f.ca, "tls-ca", "", "trust the authorities in this PEM file when forwarding to the leader")
	return &f
}

func (f *httpFlags) hostPort() (host, port string, err error) {
	if _, err := strconv.ParseUint(f.addr, 10, 16); err == nil {
		return "127.0.0.1", f.addr, nil
	}
	if host, port, err = net.SplitHostPort(f.addr); err != nil {
		return "", "", errors.New("--http takes a host and a port, such as 127.0.0.1:8080")
	}
	return host, port, nil
}

// front is a bound socket.
type front struct {
	listener net.Listener
	url      string
	// address is what the node publishes.
	address string
	// toLeader is the TLS configuration for forwarding, or nil.
	toLeader *tls.Config
}

// listen binds the socket. address is the option, or empty for the socket's own.
func (f *httpFlags) listen(address string) (*front, error) {
	host, port, err := f.hostPort()
	if err != nil {
		return nil, err
	}
	if _, err := route.ParseAddress(address); err != nil && address != "" {
		return nil, fmt.Errorf("others could not reach this node, because %w", err)
	}
	if f.cert != "" && address != "" && !strings.Contains(address, "://") {
		return nil, fmt.Errorf("an address with no scheme means plain HTTP, so others would send tokens in the clear: use --address https://%s", address)
	}
	own, toLeader, err := f.loadTLS()
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, fmt.Errorf("%w: pick another address with --http", err)
	}
	bound, scheme := listener.Addr().(*net.TCPAddr), "http://"
	if own != nil {
		listener, scheme = tls.NewListener(listener, own), "https://"
	}
	if bound.IP.IsUnspecified() {
		if host, err = os.Hostname(); err != nil {
			return nil, errors.Join(fmt.Errorf("find this host's name: %w", err), listener.Close())
		}
	}
	url := scheme + net.JoinHostPort(host, strconv.Itoa(bound.Port))
	if address == "" {
		address = url
	}
	return &front{listener: listener, url: url, address: address, toLeader: toLeader}, nil
}

func (f *httpFlags) loadTLS() (own, toLeader *tls.Config, err error) {
	if (f.cert == "") != (f.key == "") {
		return nil, nil, errors.New("--tls-cert and --tls-key go together: give both")
	}
	if f.cert != "" {
		pair, err := tls.LoadX509KeyPair(f.cert, f.key)
		if err != nil {
			return nil, nil, fmt.Errorf("load --tls-cert and --tls-key: %w", err)
		}
		own = &tls.Config{Certificates: []tls.Certificate{pair}}
	}
	if f.ca != "" {
		pem, err := os.ReadFile(f.ca)
		if err != nil {
			return nil, nil, fmt.Errorf("load --tls-ca: %w", err)
		}
		toLeader = &tls.Config{RootCAs: x509.NewCertPool()}
		if !toLeader.RootCAs.AppendCertsFromPEM(pem) {
			return nil, nil, fmt.Errorf("%s holds no certificate: give --tls-ca a PEM file", f.ca)
		}
	}
	return own, toLeader, nil
}

// serve answers requests until ctx ends. It then calls drain, and lets those in
// progress finish, all while the node still has its role.
func (f *front) serve(ctx context.Context, handler http.Handler, drain func(context.Context)) error {
	var stopping atomic.Bool
	server := &http.Server{
		ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, ErrorLog: log.New(os.Stderr, "walrust: ", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if stopping.Load() {
				w.Header().Set("Connection", "close")
			}
			handler.ServeHTTP(w, r)
		}),
	}
	ended := make(chan error, 1)
	go func() { ended <- server.Serve(f.listener) }()
	fmt.Fprintf(os.Stderr, "listening on %s\n", f.url)
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
	}

	stopping.Store(true)
	draining, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	drain(draining)
	_ = f.listener.Close()
	if err := <-ended; !errors.Is(err, net.ErrClosed) {
		return err
	}
	time.Sleep(lastCall)
	finishing, cancel := context.WithTimeout(context.Background(), finishTimeout)
	defer cancel()
	if server.Shutdown(finishing) != nil {
		fmt.Fprintf(os.Stderr, "walrust: cutting off the requests that are still running after %s\n", finishTimeout)
		return server.Close()
	}
	return nil
}

// unlessStopped returns what open does. A first restore can be long, and a signal
// has to end it.
func unlessStopped[T any](ctx context.Context, open func() (T, error)) (opened T, err error) {
	var value T
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = open()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return opened, errors.New("stopped before the database had opened")
	}
}
