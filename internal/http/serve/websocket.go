package serve

import (
	"crypto/sha1"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/http/hrana"
	"github.com/walrust-go/walrust/internal/http/refusal"
)

// The parts of https://www.rfc-editor.org/rfc/rfc6455 that one refusal needs.
const (
	handshakeGUID   = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
	finalText       = 0x81
	finalClose      = 0x88
	twoByteLength   = 126
	policyViolation = 1008
)

// These bound what a refused WebSocket can hold.
const (
	webSocketTimeout  = 5 * time.Second
	maxWebSocketBytes = 1 << 20
)

// refuseWebSocket accepts the upgrade, fails Hrana's hello with reason, and closes.
// Clients show only the status of a refused upgrade, but all of a hello_error.
func refuseWebSocket(w http.ResponseWriter, r *http.Request, reason *refusal.Error) {
	key := r.Header.Get("Sec-WebSocket-Key")
	message, err := hrana.Marshal(map[string]any{"type": "hello_error", "error": reason})
	if key == "" || err != nil {
		refusal.WriteError(w, reason)
		return
	}
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		refusal.WriteError(w, reason)
		return
	}
	defer conn.Close()
	if conn.SetDeadline(time.Now().Add(webSocketTimeout)) != nil {
		return
	}
	proof := sha1.Sum([]byte(key + handshakeGUID))
	_, err = fmt.Fprintf(conn, "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"+
		"Sec-WebSocket-Accept: %s\r\n%s\r\n", base64.StdEncoding.EncodeToString(proof[:]), subprotocolLine(r))
	if err != nil {
		return
	}
	// An answer that comes before the client's hello is reported as a closed client.
	if _, err := buffered.Peek(1); err != nil {
		return
	}
	frames := append(frame(finalText, message), frame(finalClose, binary.BigEndian.AppendUint16(nil, policyViolation))...)
	if _, err := conn.Write(frames); err != nil {
		return
	}
	// Closing with bytes unread would reset the connection, and could lose the message.
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // without it the client waits for the deadline
	}
	_, _ = io.CopyN(io.Discard, buffered, maxWebSocketBytes)
}

// subprotocolLine picks the first version of Hrana in JSON that the client offers.
func subprotocolLine(r *http.Request) string {
	for offered := range strings.SplitSeq(strings.Join(r.Header.Values("Sec-WebSocket-Protocol"), ","), ",") {
		switch name := strings.TrimSpace(offered); name {
		case "hrana1", "hrana2", "hrana3":
			return "Sec-WebSocket-Protocol: " + name + "\r\n"
		}
	}
	return ""
}

// frame returns one WebSocket frame. payload must be under 64 KiB.
func frame(kind byte, payload []byte) []byte {
	header := []byte{kind, byte(len(payload))}
	if len(payload) >= twoByteLength {
		header = binary.BigEndian.AppendUint16([]byte{kind, twoByteLength}, uint16(len(payload)))
	}
	return append(header, payload...)
}
