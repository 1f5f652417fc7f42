package s3test

import (
	"bytes"
	"encoding/xml"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
)

const generationMatch = "X-Goog-If-Generation-Match"

// Google is the XML API of Cloud Storage. It ignores If-Match and If-None-Match,
// and honours x-goog-if-generation-match on a PUT or a compose but not on a
// multipart upload. It checks which headers are signed, and not the signature.
func Google() Dialect {
	return Dialect{wrap: func(next http.Handler) http.Handler {
		return &google{next: next, generations: map[string]int64{}}
	}}
}

type google struct {
	next http.Handler

	mu          sync.Mutex       // guards the fields below, and is held for a whole request
	generations map[string]int64 // by path; 0 for a missing object
	latest      int64
}

func (g *google) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if fault := headerFault(r); fault != "" {
		refuse(w, http.StatusBadRequest, "InvalidArgument", fault)
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	path, query := r.URL.Path, r.URL.Query()
	dropConditions(r)
	want, current := r.Header.Get(generationMatch), strconv.FormatInt(g.generations[path], 10)
	isDelete := r.Method == http.MethodDelete && !query.Has("uploadId")
	switch {
	case isWrite(r) && !isCompletion(r) && want != "" && want != current:
		refuse(w, http.StatusPreconditionFailed, "PreconditionFailed", "the generation differs")
		return
	case isDelete && g.generations[path] == 0, query.Has("compose") && !g.compose(r):
		refuse(w, http.StatusNotFound, "NoSuchKey", "there is no such object")
		return
	}

	reply := record(g.next, r)
	switch {
	case reply.Code >= http.StatusMultipleChoices:
	case isDelete:
		delete(g.generations, path)
	case isWrite(r):
		g.latest++
		g.generations[path] = g.latest
		fallthrough
	case r.Method == http.MethodGet && g.generations[path] != 0:
		reply.Header().Set("X-Goog-Generation", strconv.FormatInt(g.generations[path], 10))
	}
	replay(w, reply)
}

// headerFault says what is wrong with the headers of r, if anything.
func headerFault(r *http.Request) string {
	authorization := r.Header.Get("Authorization")
	_, signed, _ := strings.Cut(authorization, "SignedHeaders=")
	signed, _, _ = strings.Cut(signed, ",")
	own, foreign := "x-amz-", "x-goog-"
	if strings.HasPrefix(authorization, "GOOG4-HMAC-SHA256 ") {
		own, foreign = foreign, own
	}
	for name := range r.Header {
		name = strings.ToLower(name)
		switch {
		case strings.HasPrefix(name, foreign):
			return "x-amz and x-goog headers cannot be mixed"
		case strings.HasPrefix(name, own) && !slices.Contains(strings.Split(signed, ";"), name):
			return name + " is not signed"
		}
	}
	if strings.Contains(signed, "accept-encoding") {
		return "the signature covers accept-encoding, which is rewritten on the way in"
	}
	return ""
}

// compose turns r into a PUT of the joined sources, if they all exist.
func (g *google) compose(r *http.Request) bool {
	var request struct {
		XMLName xml.Name `xml:"ComposeRequest"`
		Sources []string `xml:"Component>Name"`
	}
	if xml.NewDecoder(r.Body).Decode(&request) != nil || len(request.Sources) == 0 {
		return false
	}
	var joined bytes.Buffer
	for _, key := range request.Sources {
		source := fetch(g.next, http.MethodGet, "/"+Bucket+"/"+key, "")
		if source.Code != http.StatusOK {
			return false
		}
		joined.Write(source.Body.Bytes())
	}
	r.URL.RawQuery, r.Body, r.ContentLength = "", io.NopCloser(&joined), int64(joined.Len())
	r.Header.Set("Content-Length", strconv.Itoa(joined.Len()))
	return true
}
