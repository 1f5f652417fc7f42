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

type body struct {
	head  []byte
	rest  io.Reader
	whole bool // head is all of it
}

// readBody reads at least to the first byte or the end. Until then a gateway that
// has forwarded the request may still take it back.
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
	if r.Body = offer; b.whole && len(b.head) == 0 {
		r.Body = http.NoBody
	}
	return r, offer
}
