package s3test

import (
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// Fault is something that goes wrong with a request. The faults on a reply's
// body leave error replies alone.
type Fault func(x *exchange, removed <-chan struct{}) (answered bool)

// Delay forwards a request after d, or sooner if the rule is removed. A request
// whose client gives up meanwhile is dropped.
func Delay(d time.Duration) Fault {
	return func(x *exchange, removed <-chan struct{}) bool {
		select {
		case <-time.After(d):
		case <-removed:
		case <-x.client.Done():
			hangUp()
		}
		return false
	}
}

// Hang neither forwards nor answers. Removing the rule closes the connection.
func Hang() Fault {
	return func(x *exchange, removed <-chan struct{}) bool {
		x.stall(removed)
		hangUp()
		return true
	}
}

// Refuse closes the connection without forwarding the request.
func Refuse() Fault {
	return func(*exchange, <-chan struct{}) bool {
		hangUp()
		return true
	}
}

// Hold keeps a request until the rule is removed, and then forwards it even if
// its client is long gone.
func Hold() Fault {
	return func(x *exchange, removed <-chan struct{}) bool {
		select {
		case <-removed:
		case <-x.proxy.ctx.Done():
			hangUp()
		}
		return false
	}
}

// DropReply lets the server carry out a request, then closes the connection.
func DropReply() Fault {
	return func(x *exchange, _ <-chan struct{}) bool {
		x.dropReply = true
		return false
	}
}

var usualCodes = map[int]string{
	http.StatusForbidden:           "AccessDenied",
	http.StatusNotFound:            "NoSuchKey",
	http.StatusConflict:            "ConditionalRequestConflict",
	http.StatusInternalServerError: "InternalError",
	http.StatusServiceUnavailable:  "SlowDown",
}

// Status answers with an HTTP status and the error code that S3 usually sends
// with it. The request is not forwarded.
func Status(status int) Fault {
	code, ok := usualCodes[status]
	if !ok {
		code = strings.ReplaceAll(http.StatusText(status), " ", "")
	}
	return StatusCode(status, code)
}

// StatusCode is Status with a chosen S3 error code, such as "ExpiredToken".
func StatusCode(status int, code string) Fault {
	return func(x *exchange, _ <-chan struct{}) bool {
		refuse(x.w, status, code, "injected fault")
		return true
	}
}

// StripConditions imitates a store that ignores If-Match and If-None-Match.
// The signature covers those headers, so the request is signed again.
func StripConditions() Fault {
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	keys := aws.Credentials{AccessKeyID: AccessKey, SecretAccessKey: SecretKey}
	return func(x *exchange, _ <-chan struct{}) bool {
		header := x.out.Header
		if header.Get("If-Match") == "" && header.Get("If-None-Match") == "" {
			return false
		}
		// The signer takes the length from the request, and would list it twice.
		for _, name := range []string{"If-Match", "If-None-Match", "Authorization", "Content-Length"} {
			header.Del(name)
		}
		err := signer.SignHTTP(x.proxy.ctx, keys, x.out, header.Get("X-Amz-Content-Sha256"), "s3", Region, time.Now())
		if err != nil {
			http.Error(x.w, err.Error(), http.StatusBadGateway)
		}
		return err != nil
	}
}

// CutBody closes the connection after n bytes of the reply's body.
func CutBody(n int64) Fault {
	return func(x *exchange, _ <-chan struct{}) bool {
		x.breakBody(n, func() {})
		return false
	}
}

// StallBody goes silent after n bytes of the reply's body. Removing the rule
// closes the connection.
func StallBody(n int64) Fault {
	return func(x *exchange, removed <-chan struct{}) bool {
		x.breakBody(n, func() {
			x.flush()
			x.stall(removed)
		})
		return false
	}
}

// FlipBit inverts the lowest bit of the byte at offset in the reply's body.
func FlipBit(offset int64) Fault {
	return func(x *exchange, _ <-chan struct{}) bool {
		x.filters = append(x.filters, func(body io.Reader) io.Reader {
			ahead := offset
			return readerFunc(func(p []byte) (int, error) {
				n, err := body.Read(p)
				if 0 <= ahead && ahead < int64(n) {
					p[ahead] ^= 1
				}
				ahead -= int64(n)
				return n, err
			})
		})
		return false
	}
}

// breakBody ends a body longer than n bytes there, after calling before.
func (x *exchange) breakBody(n int64, before func()) {
	x.filters = append(x.filters, func(body io.Reader) io.Reader {
		return io.MultiReader(io.LimitReader(body, n), readerFunc(func([]byte) (int, error) {
			if _, err := io.ReadFull(body, make([]byte, 1)); err != nil {
				return 0, err
			}
			before()
			return 0, io.ErrUnexpectedEOF
		}))
	})
}

func (x *exchange) stall(removed <-chan struct{}) {
	select {
	case <-removed:
	case <-x.client.Done():
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
