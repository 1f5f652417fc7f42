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

// kind says what a frame carries. A frame is:
//
//	kind (1) | flags (1) | length (4) | payload
type kind byte

const (
	kindJSON kind = iota + 1
	kindRecord
	kindRefusal // its payload says why the sender ends the stream

	flagZstd    = 1
	headerBytes = 6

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
	out   []byte // frames that are queued
	// acceptsRecords is off on the serving side, where messages are small.
	acceptsRecords bool
	// skipCompression is how many more large records go uncompressed, after one that did not
	// shrink.
	skipCompression int
}

// Close ends the stream in both directions.
func (s *Stream) Close() { s.close() }

func (s *Stream) frame(k kind, flags byte, payload []byte) {
	s.out = append(binary.BigEndian.AppendUint32(append(s.out, byte(k), flags), uint32(len(payload))), payload...)
}

// Queue adds a message to what Flush will send.
func (s *Stream) Queue(message any) {
	payload, _ := json.Marshal(message) // cannot fail: messages are plain structs
	s.frame(kindJSON, 0, payload)
}

const (
	// A record's pages are LZ4 already. Below this size zstd would cost more time than it saves.
	minCompressBytes        = 16 << 10
	skipAfterIncompressible = 16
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

// QueueRecord is Queue for an encoded record.
func (s *Stream) QueueRecord(encoded []byte) {
	switch {
	case len(encoded) < minCompressBytes:
	case s.skipCompression > 0:
		s.skipCompression--
	default:
		if packed := encoder().EncodeAll(encoded, nil); len(packed) < len(encoded)*9/10 {
			s.frame(kindRecord, flagZstd, packed)
			return
		}
		s.skipCompression = skipAfterIncompressible
	}
	s.frame(kindRecord, 0, encoded)
}

// Queued is how many bytes Flush would send.
func (s *Stream) Queued() int { return len(s.out) }

const maxKeptBufferBytes = 64 << 10

// Flush sends what is queued.
func (s *Stream) Flush() error {
	if len(s.out) == 0 {
		return nil
	}
	_, err := s.w.Write(s.out)
	s.out = s.out[:0]
	if cap(s.out) > maxKeptBufferBytes {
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
	_ = s.Flush() // the stream ends either way
}

// Receive reads one frame. It returns an encoded record, or decodes a JSON message into
// message and returns nil.
func (s *Stream) Receive(message any) (record []byte, err error) {
	var header [headerBytes]byte
	if _, err := io.ReadFull(s.r, header[:]); err != nil {
		return nil, err
	}
	k, flags, size := kind(header[0]), header[1], binary.BigEndian.Uint32(header[2:])
	isRecord := k == kindRecord && s.acceptsRecords && flags <= flagZstd && size > 0 && size <= tail.MaxBytes
	if !isRecord && ((k != kindJSON && k != kindRefusal) || flags != 0 || size > maxJSONBytes) {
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
		record, err = decoder().DecodeAll(payload, nil)
		if len(record) == 0 && err == nil {
			err = io.ErrUnexpectedEOF
		}
	default:
		record = payload
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrProtocol, err)
	}
	return record, nil
}

// Expect is Receive where no record may come.
func (s *Stream) Expect(message any) error {
	record, err := s.Receive(message)
	if record != nil {
		return fmt.Errorf("%w: a record came in the place of a message", ErrProtocol)
	}
	return err
}
