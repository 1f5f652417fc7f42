package deploy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

const (
	subnet       = "10.0.0."
	storeAddress = subnet + "1:9000"
	token        = "test-token"
)

// site is one deployment: a bucket, and a network of its own with no way out. The test
// reaches containers over that network, as a platform's router and probes do.
type site struct {
	t         *testing.T
	images    map[string]containerSpec
	cluster   *harness.Cluster
	node      *harness.Node // starts the processes, and carries all requests to the store
	bridge    string        // the path of the network namespace that joins the hosts
	hostsFile string
	hosts     int
	client    *http.Client
	notes     ledger
}

// host is a network namespace with an address: a machine, or a pod.
type host struct {
	*site
	name, ip, network string
}

func newSite(t *testing.T, images map[string]containerSpec) *site {
	s := &site{t: t, images: images, cluster: harness.NewCluster(t, harness.FakeS3)}
	s.node = s.cluster.Node("site")
	s.hostsFile = writeFile(t, "hosts", "127.0.0.1 localhost\n")
	s.bridge = s.newNetwork()
	s.configure(s.bridge, "link add bridge0 up type bridge", "address add "+subnet+"1/24 dev bridge0")
	s.client = &http.Client{Timeout: harness.Patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			return inNetwork(s.bridge, func() (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "tcp4", address) })
		},
	}}

	listener, err := inNetwork(s.bridge, func() (net.Listener, error) { return net.Listen("tcp4", storeAddress) })
	require.OK(t, err)
	target, err := url.Parse(s.node.Proxy.URL)
	require.OK(t, err)
	forward := httputil.NewSingleHostReverseProxy(target)
	forward.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }
	server := &http.Server{Handler: forward, ReadHeaderTimeout: harness.Patience}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return s
}

// image returns the Dockerfile's stage that an image's tag names.
func (s *site) image(reference string) containerSpec {
	spec, built := s.images[reference[strings.LastIndex(reference, ":")+1:]]
	if !built {
		s.t.Fatalf("the tag of %s is no stage of the Dockerfile", reference)
	}
	spec.env = slices.Concat(spec.env, []string{"AWS_EC2_METADATA_DISABLED=true"})
	spec.stopSignal = unix.SIGTERM
	return spec
}

// secret returns walrust.env.example as a user of this site would fill it in.
func (s *site) secret() (env []string) {
	values := map[string]string{
		"WALRUST_REPLICA": s.cluster.Replica, "WALRUST_TOKEN": token, "WALRUST_ADMIN_TOKEN": "admin-" + token,
		"AWS_ENDPOINT_URL": "http://" + storeAddress, "AWS_REGION": s3test.Region,
		"AWS_ACCESS_KEY_ID": s3test.AccessKey, "AWS_SECRET_ACCESS_KEY": s3test.SecretKey,
	}
	for line := range strings.Lines(readFile(s.t, examples+"docker/walrust.env.example")) {
		if name, _, isVariable := strings.Cut(strings.TrimPrefix(line, "#"), "="); isVariable {
			env = append(env, name+"="+values[name])
		}
	}
	return env
}

// newHost adds a host with a name that the site has not seen.
func (s *site) newHost() *host { return s.newNamedHost(fmt.Sprint("host-", s.hosts)) }

// newNamedHost adds a host. The others find it under its name and its aliases.
func (s *site) newNamedHost(name string, aliases ...string) *host {
	s.hosts++
	h := &host{site: s, name: name, ip: fmt.Sprint(subnet, s.hosts+1), network: s.newNetwork()}
	port := fmt.Sprint("port", s.hosts)
	s.configure(s.bridge, "link add "+port+" up master bridge0 type veth peer name eth0 netns "+h.network)
	s.configure(h.network, "link set eth0 up", "address add "+h.ip+"/24 dev eth0")

	names := " " + strings.Join(append(aliases, name), " ") + "\n"
	lines := slices.DeleteFunc(slices.Collect(strings.Lines(readFile(s.t, s.hostsFile))), func(line string) bool { return strings.HasSuffix(line, names) })
	require.OK(s.t, os.WriteFile(s.hostsFile, []byte(strings.Join(lines, "")+h.ip+names), 0o644))
	return h
}

// newNetwork returns the path of a network namespace that lasts as long as the test.
func (s *site) newNetwork() string {
	holder := s.node.Start("unshare", "--net", "sh", "-c", "ip link set lo up && echo ready >&2 && exec cat")
	holder.WaitStderr("ready")
	return fmt.Sprintf("/proc/%d/ns/net", holder.PID())
}

func (s *site) configure(network string, commands ...string) {
	run(s.t, strings.Join(commands, "\n"), "nsenter", "--net="+network, "ip", "-batch", "-")
}

// inNetwork makes a socket in another network namespace, where the socket stays.
func inNetwork[S any](path string, open func() (S, error)) (socket S, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The thread stays locked, so that it ends with this goroutine and runs nothing else.
		runtime.LockOSThread()
		var namespace *os.File
		if namespace, err = os.Open(path); err != nil {
			return
		}
		defer namespace.Close()
		if err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err != nil {
			return
		}
		socket, err = open()
	}()
	<-done
	return socket, err
}

// request returns the body of an answer with status 200. It may be called from any goroutine.
func (h *host) request(method string, port int, path, body string) (string, error) {
	request, err := http.NewRequest(method, fmt.Sprintf("http://%s:%d%s", h.ip, port, path), strings.NewReader(body))
	if err != nil {
		return "", err
	}
	if method == http.MethodPost { // probes carry no token
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := h.client.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		err = errors.Join(err, fmt.Errorf("%s %s on %s: %s: %s", method, path, h.name, response.Status, answer))
	}
	return string(answer), err
}

// httpGet is a probe's request, under the names that Kubernetes and Cloud Run give it.
type httpGet struct {
	Path string
	Port int
}

func (h *host) probe(get httpGet) error {
	_, err := h.request(http.MethodGet, get.Port, get.Path, "")
	return err
}

func (h *host) await(get httpGet) {
	h.t.Helper()
	harness.Eventually(h.t, func() error { return h.probe(get) })
}
