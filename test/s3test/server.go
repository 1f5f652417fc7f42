// Package s3test runs S3 servers and a fault proxy on loopback, for tests, the
// demo and benchmarks. Product code never imports it.
package s3test

import (
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"time"
)

// Every server has this one bucket and accepts these dummy keys.
const (
	Bucket    = "walrust-test"
	Region    = "us-east-1"
	AccessKey = "dummy-access-key"
	SecretKey = "dummy-secret-key"
)

// Endpoint is the address of a Server or a Proxy.
type Endpoint struct {
	URL      string // http://127.0.0.1:PORT, or the same with https
	CABundle string // for https, the file with the certificate
}

// Env returns the NAME=value pairs that point an AWS client at the endpoint.
// Append them to os.Environ: they also blank the settings that could send the
// client elsewhere or make it use real credentials.
func (e Endpoint) Env() []string {
	return []string{
		"AWS_ENDPOINT_URL=" + e.URL,
		"AWS_ACCESS_KEY_ID=" + AccessKey,
		"AWS_SECRET_ACCESS_KEY=" + SecretKey,
		"AWS_REGION=" + Region,
		"AWS_EC2_METADATA_DISABLED=true",
		"AWS_CONFIG_FILE=" + os.DevNull,
		"AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
		"AWS_CA_BUNDLE=" + e.CABundle,
		"AWS_CONTAINER_CREDENTIALS_FULL_URI=",
		"AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=",
		"AWS_DEFAULT_PROFILE=",
		"AWS_DEFAULT_REGION=",
		"AWS_ENDPOINT_URL_S3=",
		"AWS_IGNORE_CONFIGURED_ENDPOINT_URLS=",
		"AWS_PROFILE=",
		"AWS_SESSION_TOKEN=",
		"AWS_WEB_IDENTITY_TOKEN_FILE=",
	}
}

// Setenv passes each pair of Env to set, which is usually t.Setenv.
func (e Endpoint) Setenv(set func(name, value string)) {
	for _, pair := range e.Env() {
		name, value, _ := strings.Cut(pair, "=")
		set(name, value)
	}
}

// Replica returns the replica URL of a prefix in Bucket.
func Replica(prefix string) string { return "s3://" + Bucket + "/" + prefix }

// Server is a running S3 server.
type Server struct {
	Endpoint
	stop func()
}

// Close stops the server and waits for it. It may be called twice.
func (s *Server) Close() { s.stop() }

func listen() (net.Listener, error) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("listen on loopback: %w", err)
	}
	return ln, nil
}

func serve(handler http.Handler) (endpoint Endpoint, stop func(), err error) {
	ln, err := listen()
	if err != nil {
		return Endpoint{}, nil, err
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = server.Serve(ln)
	}()
	stop = func() {
		_ = server.Close()
		<-done
	}
	return Endpoint{URL: "http://" + ln.Addr().String()}, stop, nil
}

// serveTLS is serve with a certificate that is trusted only through the endpoint's CABundle.
func serveTLS(handler http.Handler) (endpoint Endpoint, stop func(), err error) {
	bundle, err := os.CreateTemp("", "walrust-ca-*.pem")
	if err != nil {
		return Endpoint{}, nil, err
	}
	server := httptest.NewUnstartedServer(handler)
	// A client that drops a spare connection would be logged as a failed handshake.
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	stop = func() {
		server.Close()
		_ = os.Remove(bundle.Name())
	}
	err = pem.Encode(bundle, &pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	if err = errors.Join(err, bundle.Close()); err != nil {
		stop()
		return Endpoint{}, nil, fmt.Errorf("write the certificate: %w", err)
	}
	return Endpoint{URL: server.URL, CABundle: bundle.Name()}, stop, nil
}
