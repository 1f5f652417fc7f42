package s3test

import (
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// AWS answers 409 to a conditional write that overlaps another, and 404 to
// If-Match on a missing key.
func AWS() Dialect {
	return Dialect{wrap: func(next http.Handler) http.Handler {
		var writing sync.Map
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !isWrite(r) || !hasCondition(r) {
				next.ServeHTTP(w, r)
				return
			}
			if _, busy := writing.LoadOrStore(r.URL.Path, true); busy {
				refuse(w, http.StatusConflict, "ConditionalRequestConflict", "another write is in progress")
				return
			}
			defer writing.Delete(r.URL.Path)
			if r.Header.Get("If-Match") != "" && fetch(next, http.MethodHead, r.URL.Path, "").Code == http.StatusNotFound {
				refuse(w, http.StatusNotFound, "NoSuchKey", "there is nothing to match")
				return
			}
			next.ServeHTTP(w, r)
		})
	}}
}

// R2 is served over HTTPS and refuses aws-chunked bodies. It wants parts of equal
// size, and answers 429 to a write within pause of the last to that key. The real
// pause is one second.
func R2(pause time.Duration) Dialect {
	return Dialect{https: true, wrap: func(next http.Handler) http.Handler {
		var mu sync.Mutex
		written := map[string]time.Time{}
		partBytes := map[string]map[int]int64{} // by upload, then by part number
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			id := r.URL.Query().Get("uploadId")
			switch {
			case hasTrailer(r):
				refuse(w, http.StatusBadRequest, "InvalidRequest", "aws-chunked bodies are not accepted")
				return
			case isCompletion(r) && !areEven(partBytes[id]):
				refuse(w, http.StatusBadRequest, "InvalidPart", "the parts differ in size")
				return
			case isWrite(r) && time.Since(written[r.URL.Path]) < pause:
				refuse(w, http.StatusTooManyRequests, "TooManyRequests", "this key was written a moment ago")
				return
			case isPart(r):
				if partBytes[id] == nil {
					partBytes[id] = map[int]int64{}
				}
				number, _ := strconv.Atoi(r.URL.Query().Get("partNumber"))
				partBytes[id][number] = r.ContentLength
			}
			reply := record(next, r)
			if isWrite(r) && reply.Code == http.StatusOK {
				written[r.URL.Path] = time.Now()
			}
			replay(w, reply)
		})
	}}
}

// areEven reports whether all parts have one size, but for a shorter last one.
func areEven(partBytes map[int]int64) bool {
	numbers := slices.Sorted(maps.Keys(partBytes))
	for i, number := range numbers {
		size, first := partBytes[number], partBytes[numbers[0]]
		if size > first || (size < first && i < len(numbers)-1) {
			return false
		}
	}
	return true
}

// MinIO lists unfinished uploads only when asked for one exact key.
func MinIO() Dialect {
	return stateless(func(w http.ResponseWriter, r *http.Request) bool {
		query := r.URL.Query()
		prefix := query.Get("prefix")
		if r.Method != http.MethodGet || !query.Has("uploads") || (prefix != "" && !strings.HasSuffix(prefix, "/")) {
			return false
		}
		_, _ = w.Write([]byte("<ListMultipartUploadsResult><IsTruncated>false</IsTruncated></ListMultipartUploadsResult>"))
		return true
	})
}

// Ceph sends ETags in quotes, and matches them only without.
func Ceph() Dialect {
	return stateless(func(w http.ResponseWriter, r *http.Request) bool {
		etag := r.Header.Get("If-Match")
		if strings.Contains(etag, `"`) {
			refuse(w, http.StatusPreconditionFailed, "PreconditionFailed", "")
			return true
		}
		if etag != "" {
			r.Header.Set("If-Match", `"`+etag+`"`)
		}
		return false
	})
}

// OldCeph is Ceph, and also ignores the condition when it completes a multipart upload.
func OldCeph() Dialect {
	completions := stateless(func(_ http.ResponseWriter, r *http.Request) bool {
		if isCompletion(r) {
			dropConditions(r)
		}
		return false
	})
	return Dialect{wrap: func(next http.Handler) http.Handler { return completions.wrap(Ceph().wrap(next)) }}
}

// B2 answers 501 to a conditional write.
func B2() Dialect {
	return stateless(func(w http.ResponseWriter, r *http.Request) bool {
		if !isWrite(r) || !hasCondition(r) {
			return false
		}
		refuse(w, http.StatusNotImplemented, "NotImplemented", "a header asks for something that is not implemented")
		return true
	})
}

// Garage carries out every write, whatever its condition.
func Garage() Dialect {
	return stateless(func(_ http.ResponseWriter, r *http.Request) bool {
		dropConditions(r)
		return false
	})
}

// stateless is a dialect that answers or alters each request on its own.
func stateless(intercept func(http.ResponseWriter, *http.Request) (answered bool)) Dialect {
	return Dialect{wrap: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if !intercept(w, r) {
				next.ServeHTTP(w, r)
			}
		})
	}}
}
