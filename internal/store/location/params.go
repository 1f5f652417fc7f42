package location

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/internal/store/s3store"
)

// param is a parameter in the query of an s3 URL.
type param struct {
	name  string
	field func(*s3store.Config) *string
	parse func(string) (string, error) // returns the canonical form
}

var params = []param{
	{"endpoint", func(c *s3store.Config) *string { return &c.Endpoint }, s3store.ParseEndpoint},
	{"region", func(c *s3store.Config) *string { return &c.Region }, parseRegion},
	{"dialect", func(c *s3store.Config) *string { return &c.Dialect }, s3store.ParseDialect},
	{"sse", func(c *s3store.Config) *string { return &c.SSE }, s3store.ParseSSE},
	{"sse_kms_key_id", func(c *s3store.Config) *string { return &c.KMSKeyID }, s3store.ParseKMSKeyID},
	{"storage_class", func(c *s3store.Config) *string { return &c.StorageClass }, s3store.ParseStorageClass},
}

var (
	regionPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9-]*$`)
	// A name of any other shape may be a secret, so errors do not quote it.
	namePattern = regexp.MustCompile(`^[a-z_]{1,24}$`)
)

// Params returns the names that an s3 URL's query and With accept.
func Params() []string {
	names := make([]string, len(params))
	for i, p := range params {
		names[i] = p.name
	}
	return names
}

// With sets a parameter as the URL's query would. An empty value changes nothing.
// It is an error if l has another value, or is a directory.
func (l Location) With(name, value string) (Location, error) {
	p, err := findParam(name)
	value = trimValue(value)
	if err != nil || value == "" {
		return l, err
	}
	if l.s3.Bucket == "" {
		return Location{}, fmt.Errorf("%s is set, but the replica is a directory; write s3://bucket/prefix or unset it", p.name)
	}
	if value, err = p.parse(value); err != nil {
		return Location{}, err
	}
	field := p.field(&l.s3)
	if *field != "" && *field != value {
		return Location{}, fmt.Errorf("the %s is given twice, as %s and as %s; keep one", p.name, *field, value)
	}
	*field = value
	if err := l.s3.Validate(); err != nil {
		return Location{}, err
	}
	return l, nil
}

// WithDefault is With for a value from the environment: it leaves alone a
// directory, and a parameter that is set.
func (l Location) WithDefault(name, value string) (Location, error) {
	p, err := findParam(name)
	if err != nil || l.s3.Bucket == "" || *p.field(&l.s3) != "" {
		return l, err
	}
	return l.With(name, value)
}

func findParam(name string) (param, error) {
	name = strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "-", "_")
	if i := slices.IndexFunc(params, func(p param) bool { return p.name == name }); i >= 0 {
		return params[i], nil
	}
	unknown := "an unknown option"
	if namePattern.MatchString(name) {
		unknown = fmt.Sprintf("the unknown option %q", name)
	}
	return param{}, fmt.Errorf("the replica URL has %s; it takes only %s", unknown, strings.Join(Params(), ", "))
}

func parseRegion(text string) (string, error) {
	if !regionPattern.MatchString(text) {
		return "", errors.New("the region must look like us-east-1")
	}
	return strings.ToLower(text), nil
}
