package location

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/walrust-go/walrust/internal/store/internal/check"
	"github.com/walrust-go/walrust/internal/store/s3store"
)

const forms = "use s3://bucket/prefix, file:///dir or a plain path"

var (
	schemePattern = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]{0,15}):/`)
	// Taken as a path, a mistyped URL would replicate to the local disk in silence.
	nearMissPattern = regexp.MustCompile(`(?i)^(s3|file)\s*(:|;|//)|://`)
	bucketPattern   = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

	errUserinfo = errors.New("the replica URL must not hold credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead")
)

// Parse reads s3://bucket/prefix, file:///dir or a plain path. The endpoint and
// the region may be empty. An s3 URL's query can hold them, and any of Params.
// Errors never repeat the input, since a mistyped URL may hold a secret.
func Parse(replica, endpoint, region string) (Location, error) {
	replica, endpoint, region = trimValue(replica), trimValue(endpoint), trimValue(region)
	scheme, rest := "", replica
	if match := schemePattern.FindStringSubmatch(replica); match != nil {
		scheme, rest = strings.ToLower(match[1]), replica[len(match[1])+1:]
	}
	switch {
	case replica == "":
		return Location{}, errors.New("the replica is empty; " + forms)
	case scheme == "s3" && strings.HasPrefix(rest, "//"):
		return parseBucket(rest[2:], endpoint, region)
	case scheme == "http", scheme == "https":
		return Location{}, errors.New("the replica is a web address; write s3://bucket/prefix and give the server as the endpoint")
	case scheme == "s3", scheme == "" && nearMissPattern.MatchString(replica):
		return Location{}, errors.New(`the replica looks like a URL with a mistyped "://"; ` + forms)
	case scheme != "" && scheme != "file":
		return Location{}, fmt.Errorf("the replica has the unknown scheme %q; %s", scheme, forms)
	case endpoint != "" || region != "":
		return Location{}, errors.New("an endpoint or a region is set, but the replica is a directory; write s3://bucket/prefix or unset them")
	case scheme == "file":
		return parseFileURL(rest)
	}
	return parsePath(replica)
}

// trimValue drops the spaces and quotes that shells and env files leave on a value.
func trimValue(text string) string {
	text = strings.TrimSpace(text)
	for len(text) >= 2 && text[0] == text[len(text)-1] && (text[0] == '"' || text[0] == '\'') {
		text = strings.TrimSpace(text[1 : len(text)-1])
	}
	return text
}

// unescape returns text unchanged if it has a "%" that starts no escape.
func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

func parsePath(dir string) (Location, error) {
	switch {
	case strings.ContainsRune(dir, 0):
		return Location{}, errors.New("the replica path holds a NUL byte")
	case dir[0] == '"' || dir[0] == '\'':
		return Location{}, errors.New("the replica starts with a quote that is never closed")
	case dir == "~" || strings.HasPrefix(dir, "~/"):
		// No shell expands this inside a URI.
		home, err := os.UserHomeDir()
		if err != nil {
			return Location{}, fmt.Errorf("expand ~ in the replica path: %w", err)
		}
		dir = home + dir[1:]
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return Location{}, fmt.Errorf("make the replica path absolute: %w", err)
	}
	return Location{dir: dir}, nil
}

// parseFileURL reads what follows "file:".
func parseFileURL(rest string) (Location, error) {
	if authority, ok := strings.CutPrefix(rest, "//"); ok {
		host, dir, hasPath := strings.Cut(authority, "/")
		if strings.Contains(host, "@") {
			return Location{}, errUserinfo
		}
		if !hasPath || (host != "" && !strings.EqualFold(host, "localhost")) {
			return Location{}, errors.New("a file URL needs three slashes, as in file:///dir; for a relative directory use a plain path")
		}
		rest = "/" + dir
	}
	if strings.Contains(rest, "?") {
		return Location{}, errors.New(`a file URL takes no options; join walrust's own with "&", or write %3F for a "?" in the path`)
	}
	return parsePath(unescape(rest))
}

// parseBucket reads what follows "s3://".
func parseBucket(rest, endpoint, region string) (Location, error) {
	address, query, _ := strings.Cut(rest, "?")
	bucket, prefix, _ := strings.Cut(address, "/")
	switch {
	// A secret key can hold a slash, which moves the "@" into the prefix.
	case strings.Contains(bucket, "@"), strings.Contains(bucket, ":") && strings.Contains(rest, "@"):
		return Location{}, errUserinfo
	case bucket == "":
		return Location{}, errors.New("the replica URL has no bucket; write s3://bucket/prefix")
	case strings.Contains(bucket, ":"):
		return Location{}, errors.New("the replica URL has a host and port where the bucket belongs; write s3://bucket/prefix and give the server as the endpoint")
	case !bucketPattern.MatchString(bucket):
		return Location{}, errors.New(`the bucket name may hold only letters, digits, ".", "-" and "_"`)
	}
	prefix = strings.Join(strings.FieldsFunc(unescape(prefix), func(r rune) bool { return r == '/' }), "/")
	if prefix != "" && check.Key(prefix) != nil {
		return Location{}, errors.New(`the prefix must be UTF-8 with no "." or ".." part`)
	}

	l := Location{s3: s3store.Config{Bucket: bucket, Prefix: prefix}}
	pairs := append([]string{"endpoint=" + url.PathEscape(endpoint), "region=" + url.PathEscape(region)}, strings.Split(query, "&")...)
	for _, pair := range pairs {
		if pair == "" {
			continue
		}
		name, value, _ := strings.Cut(pair, "=")
		var err error
		if l, err = l.With(name, unescape(value)); err != nil {
			return Location{}, err
		}
	}
	return l, nil
}
