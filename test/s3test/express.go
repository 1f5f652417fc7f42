package s3test

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	expressBucket = Bucket + "--use1-az4--x-s3"
	expressToken  = "dummy-session-token"
)

// Express is an S3 Express directory bucket. It wants a session, lists in no
// order, has no StartAfter, and takes only prefixes that end in a slash.
func Express() Dialect {
	return Dialect{bucket: expressBucket, wrap: func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.URL.Path, r.URL.RawPath = strings.Replace(r.URL.Path, expressBucket, Bucket, 1), ""
			query := r.URL.Query()
			switch prefix := query.Get("prefix"); {
			case query.Has("session"):
				_, _ = fmt.Fprintf(w, "<CreateSessionResult><Credentials><AccessKeyId>%s</AccessKeyId><SecretAccessKey>%s</SecretAccessKey>"+
					"<SessionToken>%s</SessionToken><Expiration>%s</Expiration></Credentials></CreateSessionResult>",
					AccessKey, SecretKey, expressToken, time.Now().Add(5*time.Minute).UTC().Format(time.RFC3339))
			case r.Header.Get("X-Amz-S3session-Token") != expressToken:
				refuse(w, http.StatusForbidden, "AccessDenied", "the request has no session")
			case query.Has("start-after"), query.Has("upload-id-marker"):
				refuse(w, http.StatusNotImplemented, "NotImplemented", "directory buckets have no order to continue in")
			case prefix != "" && !strings.HasSuffix(prefix, "/"):
				refuse(w, http.StatusBadRequest, "InvalidRequest", "the prefix must end in a slash")
			case query.Has("list-type"):
				listUnordered(w, next, query)
			default:
				next.ServeHTTP(w, r)
			}
		})
	}}
}

type listing struct {
	XMLName               xml.Name `xml:"ListBucketResult"`
	IsTruncated           bool
	NextContinuationToken string `xml:",omitempty"`
	Contents              []listed
	CommonPrefixes        []listed
}

// listed is an object or a common prefix.
type listed struct {
	Key, Prefix, LastModified, Size string `xml:",omitempty"`
}

// listUnordered serves a page of the whole listing, ordered by a hash of the names.
func listUnordered(w http.ResponseWriter, next http.Handler, query url.Values) {
	skip, _ := strconv.Atoi(query.Get("continuation-token"))
	query.Del("continuation-token")
	var all []listed
	for more := true; more; {
		var page listing
		if err := xml.Unmarshal(fetch(next, http.MethodGet, "/"+Bucket, query.Encode()).Body.Bytes(), &page); err != nil {
			refuse(w, http.StatusInternalServerError, "InternalError", "the bucket cannot be listed")
			return
		}
		all, more = slices.Concat(all, page.Contents, page.CommonPrefixes), page.IsTruncated
		query.Set("continuation-token", page.NextContinuationToken)
	}
	hash := func(l listed) uint32 { return crc32.ChecksumIEEE([]byte(l.Key + l.Prefix)) }
	slices.SortFunc(all, func(a, b listed) int { return cmp.Compare(hash(a), hash(b)) })

	end := min(skip+DialectPageKeys, len(all))
	page := listing{IsTruncated: end < len(all)}
	if page.IsTruncated {
		page.NextContinuationToken = strconv.Itoa(end)
	}
	for _, l := range all[min(skip, end):end] {
		if l.Key != "" {
			page.Contents = append(page.Contents, l)
		} else {
			page.CommonPrefixes = append(page.CommonPrefixes, l)
		}
	}
	_ = xml.NewEncoder(w).Encode(page)
}
