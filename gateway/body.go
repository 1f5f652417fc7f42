package gateway

import (
	"bytes"
	"errors"
	"io"
	"net/http"

	"github.com/walrust-go/walrust/internal/http/route"
)

// maxKeptBytes bounds a body that is kept for another attempt. A longer one is
// streamed, and can be offered again only while nobody has read from it.
const maxKeptBytes = 1 << 20

// body is a request's body, kept so that the request can be attempted more than once.
type body struct {
	head  []byte    // read already
	rest  io.Reader // still to read, or nil
	whole bool      // head is all of it
}

// readBody reads a short body whole, and of any other the first byte. It always starts
// reading, because until then a gateway that forwarded the request may withdraw it.
func readBody(r *http.Request) (*body, error) {
	if r.Body == nil || r.Body == http.NoBody {
		return &body{whole: true}, nil
	}
	want := int64(1)
	if r.ContentLength > 0 && r.ContentLength <= maxKeptBytes {
		want = r.ContentLength + 1
	}
	var head bytes.Buffer
	_, err := io.CopyN(&head, r.Body, want)
	if errors.Is(err, io.EOF) {
		return &body{head: head.Bytes(), whole: true}, nil
	}
	return &body{head: head.Bytes(), rest: r.Body}, err
}

// attach returns a copy of r for one attempt, and its body.
func (b *body) attach(r *http.Request) (*http.Request, *route.Offer) {
	r = r.Clone(r.Context())
	r.Header.Del("Expect")
	r.Header.Del(route.DirectHeader)
	var content io.Reader = bytes.NewReader(b.head)
	if b.whole {
		r.ContentLength, r.TransferEncoding = int64(len(b.head)), nil
	} else {
		content = io.MultiReader(content, b.rest)
	}
	offer := route.NewOffer(content)
	r.Body = offer
	if b.whole && len(b.head) == 0 {
		r.Body = http.NoBody
	}
	return r, offer
}
