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

	// A stop waits drainTimeout for open transactions, and then finishTimeout for requests in
	// progress.
	drainTimeout  = 5 * time.Second
	finishTimeout = 10 * time.Second
	// arrivalGrace is a pause before idle connections are closed, so that a request that is
	// already on its way is answered and not cut off.
	arrivalGrace = 200 * time.Millisecond
)

// httpFlags say where and how a command listens.
type httpFlags struct{ addr, cert, key, ca string }

func addHTTPFlags(cmd *cobra.Command) *httpFlags {
	var f httpFlags
	flags := cmd.Flags()
	flags.StringVar(&f.addr, "http", "127.0.0.1:8080", "the host:port to listen on; a bare port means loopback, and port 0 picks one")
	flags.StringVar(&f.cert, "tls-cert", "", "serve HTTPS with the certificate chain in this PEM file (default plain HTTP)")
	flags.StringVar(&f.key, "tls-key", "", "the PEM file of the private key for --tls-cert (default none)")
	flags.StringVar(&f.ca, "tls-ca", "", "the PEM file of the authorities to trust when forwarding to another node (default the system's)")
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

// httpServer is a bound socket, and the settings for serving on it.
type httpServer struct {
	listener net.Listener
	// url is that of the socket.
	url string
	// address is the URL that the node publishes: the address option, or else url.
	address string
	// clientTLS is the TLS configuration for forwarding, or nil.
	clientTLS *tls.Config
}

// listen binds the socket. address is the option, or empty for the socket's own.
func (f *httpFlags) listen(address string) (*httpServer, error) {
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
	serverTLS, clientTLS, err := f.loadTLS()
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, fmt.Errorf("%w: pick another address with --http", err)
	}
	bound, scheme := listener.Addr().(*net.TCPAddr), "http://"
	if serverTLS != nil {
		listener, scheme = tls.NewListener(listener, serverTLS), "https://"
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
	return &httpServer{listener: listener, url: url, address: address, clientTLS: clientTLS}, nil
}

func (f *httpFlags) loadTLS() (serverTLS, clientTLS *tls.Config, err error) {
	if (f.cert == "") != (f.key == "") {
		return nil, nil, errors.New("--tls-cert and --tls-key go together: give both")
	}
	if f.cert != "" {
		pair, err := tls.LoadX509KeyPair(f.cert, f.key)
		if err != nil {
			return nil, nil, fmt.Errorf("load --tls-cert and --tls-key: %w", err)
		}
		serverTLS = &tls.Config{Certificates: []tls.Certificate{pair}}
	}
	if f.ca != "" {
		pem, err := os.ReadFile(f.ca)
		if err != nil {
			return nil, nil, fmt.Errorf("load --tls-ca: %w", err)
		}
		clientTLS = &tls.Config{RootCAs: x509.NewCertPool()}
		if !clientTLS.RootCAs.AppendCertsFromPEM(pem) {
			return nil, nil, fmt.Errorf("%s holds no certificate: give --tls-ca a PEM file", f.ca)
		}
	}
	return serverTLS, clientTLS, nil
}

// serve answers requests until ctx ends. It then calls drain, and lets the requests in
// progress finish, all while the node still has its role.
func (f *httpServer) serve(ctx context.Context, handler http.Handler, drain func(context.Context)) error {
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
	time.Sleep(arrivalGrace)
	finishing, cancel := context.WithTimeout(context.Background(), finishTimeout)
	defer cancel()
	if server.Shutdown(finishing) != nil {
		fmt.Fprintf(os.Stderr, "walrust: cutting off the requests that are still running after %s\n", finishTimeout)
		return server.Close()
	}
	return nil
}

// unlessStopped returns the result of open, or an error as soon as ctx ends. A first restore
// can take long, and a signal must be able to interrupt it.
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
