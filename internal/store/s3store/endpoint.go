package s3store

import (
	"errors"
	"net/netip"
	"net/url"
	"strings"
)

// ParseEndpoint returns the canonical URL of an endpoint as a person typed it.
// With no scheme it gets https, or http if it is on loopback. Errors do not
// repeat the text, which may hold a secret.
func ParseEndpoint(text string) (string, error) {
	text = strings.Trim(text, " \t\r\n\"'")
	if strings.Contains(text, "@") {
		return "", errors.New("the endpoint must not hold credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead")
	}
	hasScheme := strings.Contains(text, "://")
	if !hasScheme {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	// A host that ends in a colon, or is named for a scheme, is a mistyped "://".
	if err != nil || u.Hostname() == "" || strings.HasSuffix(u.Host, ":") || u.Host == "http" || u.Host == "https" ||
		u.RawQuery != "" || u.Fragment != "" || (u.Scheme != "http" && u.Scheme != "https") {
		return "", errors.New("the endpoint must look like https://host, http://host:port or host:port")
	}
	u.Host = strings.ToLower(u.Host)
	if !hasScheme && isLoopback(u.Hostname()) {
		u.Scheme = "http"
	}
	return u.Scheme + "://" + u.Host + strings.TrimRight(u.EscapedPath(), "/"), nil
}

func isLoopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	return host == "localhost" || strings.HasSuffix(host, ".localhost") || (err == nil && addr.IsLoopback())
}
