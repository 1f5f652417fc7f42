package s3test

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// StartFake runs gofakes3 in this process, with its objects in memory. It is
// quick, and does not check signatures.
func StartFake() (*Server, error) {
	handler, err := newFake()
	if err != nil {
		return nil, err
	}
	endpoint, stop, err := serve(handler)
	if err != nil {
		return nil, err
	}
	return &Server{Endpoint: endpoint, stop: stop}, nil
}

func newFake() (http.Handler, error) {
	backend := s3mem.New()
	if err := backend.CreateBucket(Bucket); err != nil {
		return nil, fmt.Errorf("create the bucket: %w", err)
	}
	return withStoredETags(gofakes3.New(backend, gofakes3.WithTimeSkewLimit(0)).Server(), backend), nil
}

var etagElement = regexp.MustCompile(`<ETag>[^<]*</ETag>`)

// withStoredETags works around a flaw of gofakes3: it completes a multipart upload
// with one ETag and stores the object under another, so If-Match would fail.
func withStoredETags(next http.Handler, backend *s3mem.Backend) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost || !r.URL.Query().Has("uploadId") {
			next.ServeHTTP(w, r)
			return
		}
		reply := httptest.NewRecorder()
		next.ServeHTTP(reply, r)
		body := reply.Body.Bytes()
		if obj, err := backend.HeadObject(Bucket, strings.TrimPrefix(r.URL.Path, "/"+Bucket+"/")); err == nil {
			body = etagElement.ReplaceAllLiteral(body, fmt.Appendf(nil, `<ETag>"%x"</ETag>`, obj.Hash))
		}
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_, _ = w.Write(body)
	})
}
