package peer

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/walrust-go/walrust/internal/replication/tail"
)

// A message is framed as:
//
//	kind (1) | flags (1) | length (4) | payload
type kind byte

const (
	kindJSON kind = iota + 1
	kindPiece
	kindRefusal // its payload says why the sender ends the stream

	flagZstd  = 1
	headBytes = 6

	maxJSONBytes = 8 << 10
)

// ErrProtocol says that a peer sent what no walrust of this version would.
var ErrProtocol = errors.New("the peer broke the protocol")

// Refusal is a peer's reason for ending a stream.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Stream is both directions of one request. One goroutine may send while another receives.
type Stream struct {
	// From is the id of the node at the other end of a request that is being served.
	From string

	r     *bufio.Reader
	w     io.Writer
	flush func() error
	close func()
	out   []byte
	// takesPieces is off on the serving side, where messages are small.
	takesPieces bool
	// rest is how many large pieces go uncompressed, after one that did not shrink.
	rest int
}

// Close ends the stream in both directions.
func (s *Stream) Close() { s.close() }

func (s *Stream) frame(k kind, flags byte, payload []byte) {
	s.out = append(binary.BigEndian.AppendUint32(append(s.out, byte(k), flags), uint32(len(payload))), payload...)
}

// Queue adds a message to what Flush will send.
func (s *Stream) Queue(message any) {
	payload, _ := json.Marshal(message) // they are plain structures
	s.frame(kindJSON, 0, payload)
}

const (
	// A piece's pages are LZ4 already. Below this size zstd would cost more time than it saves.
	compressFrom = 16 << 10
	restAfter    = 16
)

var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(128<<10), zstd.WithLowerEncoderMem(true), zstd.WithAllLitEntropyCompression(true))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxMemory(tail.MaxBytes))
		return d
	})
)

// QueueRecord is Queue for an encoded piece.
func (s *Stream) QueueRecord(record []byte) {
	if len(record) >= compressFrom {
		if s.rest--; s.rest < 0 {
			if packed := encoder().EncodeAll(record, nil); len(packed) < len(record)*9/10 {
				s.frame(kindPiece, flagZstd, packed)
				return
			}
			s.rest = restAfter
		}
	}
	s.frame(kindPiece, 0, record)
}

// Queued is how many bytes Flush would send.
func (s *Stream) Queued() int { return len(s.out) }

const keptBufferBytes = 64 << 10

// Flush sends what is queued.
func (s *Stream) Flush() error {
	if len(s.out) == 0 {
		return nil
	}
	_, err := s.w.Write(s.out)
	if s.out = s.out[:0]; cap(s.out) > keptBufferBytes {
		s.out = nil
	}
	if err == nil && s.flush != nil {
		err = s.flush()
	}
	return err
}

// Send is Queue and Flush.
func (s *Stream) Send(message any) error {
	s.Queue(message)
	return s.Flush()
}

// Refuse tells the peer why the stream ends.
func (s *Stream) Refuse(cause error) {
	text := cause.Error()
	s.frame(kindRefusal, 0, []byte(text[:min(len(text), maxJSONBytes)]))
	_ = s.Flush() // it ends either way
}

// Receive returns the next piece, or decodes the next message into message and returns nil.
func (s *Stream) Receive(message any) (piece []byte, err error) {
	var head [headBytes]byte
	if _, err := io.ReadFull(s.r, head[:]); err != nil {
		return nil, err
	}
	k, flags, size := kind(head[0]), head[1], binary.BigEndian.Uint32(head[2:])
	isPiece := k == kindPiece && s.takesPieces && flags <= flagZstd && size > 0 && size <= tail.MaxBytes
	if !isPiece && ((k != kindJSON && k != kindRefusal) || flags != 0 || size > maxJSONBytes) {
		return nil, fmt.Errorf("%w: a message has kind %d, flags %d and %d bytes", ErrProtocol, k, flags, size)
	}
	payload := make([]byte, size)
	if _, err := io.ReadFull(s.r, payload); err != nil {
		return nil, err
	}
	switch {
	case k == kindRefusal:
		return nil, Refusal(payload)
	case k == kindJSON:
		err = json.Unmarshal(payload, message)
	case flags == flagZstd:
		if piece, err = decoder().DecodeAll(payload, nil); len(piece) == 0 && err == nil {
			err = io.ErrUnexpectedEOF
		}
	default:
		piece = payload
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrProtocol, err)
	}
	return piece, nil
}

// Expect is Receive where no piece may come.
func (s *Stream) Expect(message any) error {
	piece, err := s.Receive(message)
	if piece != nil {
		return fmt.Errorf("%w: a piece came in the place of a message", ErrProtocol)
	}
	return err
}
