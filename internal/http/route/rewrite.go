package route

import (
	"net/http/httputil"
	"net/url"
)

// Rewrite aims a proxied request at target, and otherwise leaves it as the
// application would have seen it with one hop less.
func Rewrite(r *httputil.ProxyRequest, target *url.URL) {
	r.Out.URL.RawQuery = r.In.URL.RawQuery
	r.SetURL(target)
	r.Out.Host = r.In.Host
	r.Out.Header["X-Forwarded-For"] = r.In.Header["X-Forwarded-For"]
	r.SetXForwarded()
	for _, name := range []string{"Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := r.In.Header[name]; values != nil {
			r.Out.Header[name] = values
		}
	}
}
