package s3store

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
)

// signature is version 4 signing under a vendor's own names, which the SDK's
// signer cannot change. See https://cloud.google.com/storage/docs/authentication/signatures.
type signature struct {
	vendor       string
	service      string
	headerPrefix string
}

var googleSignature = signature{vendor: "GOOG4", service: "storage", headerPrefix: "x-goog-"}

// sign covers only the host and the vendor's headers. Google's front end rewrites
// others, such as Accept-Encoding, before the signature is checked.
func (s signature) sign(r *http.Request, keys aws.Credentials, payloadHash, region string, now time.Time) {
	stamp := now.UTC().Format("20060102T150405Z")
	r.Header.Set(s.headerPrefix+"date", stamp)
	r.Header.Set(s.headerPrefix+"content-sha256", payloadHash)
	r.URL.RawQuery = strings.ReplaceAll(r.URL.Query().Encode(), "+", "%20")

	covered := map[string]string{"host": r.Host}
	for name, values := range r.Header {
		name = strings.ToLower(name)
		if strings.HasPrefix(name, s.headerPrefix) {
			covered[name] = strings.Join(strings.Fields(strings.Join(values, ",")), " ")
		}
	}
	names := slices.Sorted(maps.Keys(covered))
	nameList := strings.Join(names, ";")
	lines := []string{r.Method, r.URL.EscapedPath(), r.URL.RawQuery}
	for _, name := range names {
		lines = append(lines, name+":"+covered[name])
	}
	digest := sha256.Sum256([]byte(strings.Join(append(lines, "", nameList, payloadHash), "\n")))

	algorithm := s.vendor + "-HMAC-SHA256"
	steps := []string{now.UTC().Format("20060102"), region, s.service, strings.ToLower(s.vendor) + "_request"}
	scope := strings.Join(steps, "/")
	// Each step's result keys the next, and the last result is the signature.
	result := []byte(s.vendor + keys.SecretAccessKey)
	for _, text := range append(steps, fmt.Sprintf("%s\n%s\n%s\n%x", algorithm, stamp, scope, digest)) {
		mac := hmac.New(sha256.New, result)
		mac.Write([]byte(text))
		result = mac.Sum(nil)
	}
	r.Header.Set("Authorization", fmt.Sprintf("%s Credential=%s/%s, SignedHeaders=%s, Signature=%x",
		algorithm, keys.AccessKeyID, scope, nameList, result))
}
