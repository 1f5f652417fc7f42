package clients

import (
	"encoding/binary"
	"io"
	"net/http"
	"net/url"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestAWebSocketGetsAdviceToUseHTTP(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica, "--token", "rw")
	require.Contains(t, "an upgrade with no key", a.with("Upgrade", "websocket").do("GET", "/", "").String(), "use an http://")

	request, err := http.NewRequestWithContext(t.Context(), "GET", a.url+"/db/app.db/", nil)
	require.OK(t, err)
	// The key and its answer are the example in RFC 6455.
	request.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"websocket"}, "Sec-Websocket-Version": {"13"},
		"Sec-Websocket-Key": {"dGhlIHNhbXBsZSBub25jZQ=="}, "Sec-Websocket-Protocol": {"hrana3-protobuf, hrana2, hrana1"}}
	response, err := web.Transport.RoundTrip(request)
	require.OK(t, err)
	defer response.Body.Close()
	require.Equal(t, "the status", response.StatusCode, http.StatusSwitchingProtocols)
	require.Equal(t, "the proof", response.Header.Get("Sec-Websocket-Accept"), "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=")
	require.Equal(t, "the subprotocol", response.Header.Get("Sec-Websocket-Protocol"), "hrana2")

	_, err = response.Body.(io.Writer).Write([]byte("\x81\x90\x00\x00\x00\x00" + `{"type":"hello"}`))
	require.OK(t, err)
	read := func(n int) []byte {
		data := make([]byte, n)
		_, err := io.ReadFull(response.Body, data)
		require.OK(t, err)
		return data
	}
	require.Equal(t, "the first frame's header", string(read(2)), "\x81\x7e")
	require.Mentions(t, string(read(int(binary.BigEndian.Uint16(read(2))))), `"type":"hello_error"`, "use an http://")
	require.Equal(t, "the next frame, which closes", read(1)[0], 0x88)
}

func TestAnEmbeddedReplicaGetsAdvice(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.Directory)
	a := serveOn(t, cluster.Node("a"), cluster.Replica)
	for _, path := range []string{"/info", "/db/app.db/info"} {
		require.Contains(t, path, a.do("GET", path, "").String(), `200 "walrust does not sync libSQL's embedded replicas`)
	}
	for _, path := range []string{"/export/1", "/db/app.db/sync/1/2/3", "/pull-updates"} {
		require.Mentions(t, a.do("GET", path, "").String(), "404", "embedded replicas", "role=follower")
	}
	got := a.with("Content-Type", "application/grpc-web").do("POST", "/wal_log.ReplicationLog/Hello", "")
	require.Equal(t, "the gRPC status", got.header.Get("Grpc-Status"), "12")
	message, err := url.PathUnescape(got.header.Get("Grpc-Message"))
	require.OK(t, err)
	require.Mentions(t, message, "embedded replicas", "role=follower")
}
