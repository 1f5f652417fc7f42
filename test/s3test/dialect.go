package s3test

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
)

// DialectPageKeys is the length of a listing's pages in every dialect. Any
// provider may send short pages.
const DialectPageKeys = 7

// Dialect imitates the ways in which a provider is reported to differ from
// gofakes3. It shows that a client copes with the reports, not that they are true.
type Dialect struct {
	bucket string // empty for Bucket
	https  bool
	wrap   func(next http.Handler) http.Handler
}

// Bucket returns the name of the dialect's one bucket.
func (d Dialect) Bucket() string { return cmp.Or(d.bucket, Bucket) }

// StartDialect runs a server in this process that speaks d.
func StartDialect(d Dialect) (*Server, error) {
	fake, err := newFake()
	if err != nil {
		return nil, err
	}
	start := serve
	if d.https {
		start = serveTLS
	}
	endpoint, stop, err := start(withWholeBody(d.wrap(withShortPages(fake))))
	if err != nil {
		return nil, err
	}
	return &Server{Endpoint: endpoint, stop: stop}, nil
}

// withWholeBody reads a request before anything refuses it or takes a lock.
func withWholeBody(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			hangUp()
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		next.ServeHTTP(w, r)
	})
}

func withShortPages(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if query := r.URL.Query(); query.Has("list-type") {
			asked, _ := strconv.Atoi(query.Get("max-keys"))
			query.Set("max-keys", strconv.Itoa(min(cmp.Or(asked, DialectPageKeys), DialectPageKeys)))
			r.URL.RawQuery = query.Encode()
		}
		next.ServeHTTP(w, r)
	})
}

func isPart(r *http.Request) bool {
	return r.Method == http.MethodPut && r.URL.Query().Has("uploadId")
}

func isCompletion(r *http.Request) bool {
	return r.Method == http.MethodPost && r.URL.Query().Has("uploadId")
}

// isWrite reports whether r would create or replace an object.
func isWrite(r *http.Request) bool {
	return isCompletion(r) || (r.Method == http.MethodPut && !isPart(r))
}

func hasCondition(r *http.Request) bool {
	return r.Header.Get("If-Match") != "" || r.Header.Get("If-None-Match") != ""
}

func dropConditions(r *http.Request) {
	r.Header.Del("If-Match")
	r.Header.Del("If-None-Match")
}

func hasTrailer(r *http.Request) bool {
	return strings.Contains(r.Header.Get("Content-Encoding"), "aws-chunked") || r.Header.Get("X-Amz-Trailer") != ""
}

func refuse(w http.ResponseWriter, status int, code, message string) {
	w.Header().Set("Content-Type", "application/xml")
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, message)
}

// record returns next's reply to r.
func record(next http.Handler, r *http.Request) *httptest.ResponseRecorder {
	reply := httptest.NewRecorder()
	next.ServeHTTP(reply, r)
	return reply
}

// fetch returns next's reply to a plain request for an unescaped path.
func fetch(next http.Handler, method, path, query string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(method, "/", nil)
	r.URL.Path, r.URL.RawQuery = path, query
	return record(next, r)
}

func replay(w http.ResponseWriter, reply *httptest.ResponseRecorder) {
	maps.Copy(w.Header(), reply.Header())
	w.WriteHeader(reply.Code)
	_, _ = w.Write(reply.Body.Bytes())
}
