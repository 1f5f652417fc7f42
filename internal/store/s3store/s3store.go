// Package s3store keeps objects in an S3 bucket, or in a store that speaks the
// same protocol.
//
// The SDK's retries are off, since they turn a write whose reply was lost into
// a lost condition. A request is sent again only where that cannot mislead: a
// part of an upload, a GET whose kept-alive connection had died, and a request
// that was refused for a region, a clock, credentials or the quotes of an ETag
// that we have since corrected.
//
// Package location creates the store. Packages awsauth and s3http supply its credentials
// and its HTTP client. Its two locks are in completionProbe, and are never held together.
package s3store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/awsauth"
	"github.com/walrust-go/walrust/internal/store/internal/s3http"
)

// Config says where the objects are. An empty Endpoint or Region is found as
// the AWS CLI would find it, and so are the credentials.
type Config struct {
	Bucket   string
	Prefix   string // with no slash at either end; may be empty
	Endpoint string
	Region   string
	Dialect  string // empty to go by the endpoint's host

	SSE          string // empty for the bucket's default, or aws:kms if there is a KMSKeyID
	KMSKeyID     string
	StorageClass string // of .ltx objects

	// AWS, if set, takes the place of the environment and the shared files. Its
	// Credentials, Region, BaseEndpoint, HTTPClient and APIOptions apply.
	AWS *aws.Config
}

// limits holds the bounds that tests shrink.
type limits struct {
	stall          time.Duration // longest time without a byte of progress
	completeStall  time.Duration // the same while the store joins an upload's parts
	completeBytes  int64         // an upload gets another completeStall for each of these
	singlePutBytes int64         // larger bodies go up in parts
	maxPutBytes    int64         // the most that a store takes in one request
	probe          time.Duration // longest probe of multipart uploads
	partBytes      int64
	streamBytes    int64 // the buffers of one PutStream
}

var defaultLimits = limits{
	stall:          5 * time.Second,
	completeStall:  time.Minute,
	completeBytes:  4 << 30,
	singlePutBytes: 16 << 20,
	maxPutBytes:    5 << 30,
	probe:          15 * time.Second,
	partBytes:      8 << 20,
	streamBytes:    32 << 20,
}

type s3Store struct {
	bucket     string
	prefix     string // empty, or ends in "/"
	limits     limits
	shared     aws.Config
	endpoint   *string // nil for AWS itself
	google     bool
	attributes attributes
	etagFormat atomic.Int32 // how this store wants an ETag in If-Match
	completion completionProbe
	http       s3http.Client
	keys       *awsauth.Keyring
	anonymous  bool                   // requests are not signed, and keys is not asked
	region     atomic.Pointer[string] // follows the bucket
	current    atomic.Pointer[client]
}

// New reads the AWS configuration and returns the store, without using the
// network. The endpoint is fixed from here on; credentials are not.
func New(ctx context.Context, cfg Config) (store.Store, error) {
	s, err := newStore(ctx, cfg, defaultLimits)
	if err != nil {
		return nil, err
	}
	return s, nil
}

func newStore(ctx context.Context, cfg Config, limits limits) (*s3Store, error) {
	if cfg.Bucket == "" {
		return nil, errors.New("the bucket name is empty")
	}
	s := &s3Store{bucket: cfg.Bucket, limits: limits, completion: completionProbe{lock: make(chan struct{}, 1)}}
	err := s.configure(ctx, cfg)
	if err != nil {
		return nil, err
	}
	if cfg.Prefix != "" {
		s.prefix = cfg.Prefix + "/"
	}
	s.region.Store(aws.String(s.shared.Region))
	// Only a client knows the endpoint that is configured for S3 alone.
	inherited := aws.ToString(s3.NewFromConfig(s.shared).Options().BaseEndpoint)
	if endpoint := cmp.Or(cfg.Endpoint, inherited); endpoint != "" {
		if endpoint, err = ParseEndpoint(endpoint); err != nil {
			return nil, setupError("%v", err)
		}
		s.endpoint, cfg.Endpoint = &endpoint, endpoint
	}
	if err := cfg.Validate(); err != nil {
		return nil, setupError("%v", err)
	}
	s.google, s.attributes = cfg.isGoogle(), attributesIn(cfg)
	if s.google && s.endpoint == nil {
		return nil, setupError("dialect=google needs an endpoint; set endpoint=storage.googleapis.com")
	}
	return s, nil
}

// configure sets the SDK's configuration, the credentials and the HTTP client.
func (s *s3Store) configure(ctx context.Context, cfg Config) (err error) {
	var provider aws.CredentialsProvider
	if cfg.AWS != nil {
		s.shared, provider = cfg.AWS.Copy(), cfg.AWS.Credentials
		s.shared.Region = cmp.Or(cfg.Region, s.shared.Region, awsauth.DefaultRegion)
		// As in the SDK, no provider means a public bucket.
		s.anonymous = provider == nil || aws.IsCredentialsProvider(provider, aws.AnonymousCredentials{})
	} else if s.shared, err = awsauth.LoadConfig(ctx, cfg.Region); err != nil {
		return err
	}
	s.keys = awsauth.NewKeyring(provider, cfg.Region)
	s.keys.MaxWait = s.limits.stall
	s.http = s3http.Client{Transport: s3http.NewTransport(s.shared), MaxStall: s.limits.stall}
	if cfg.AWS != nil && cfg.AWS.HTTPClient != nil {
		s.http.Transport = s3http.Through(cfg.AWS.HTTPClient)
	}
	return nil
}

var _ store.Closer = (*s3Store)(nil)

// Close ends a probe in the background, a refresh of the credentials, and the idle connections.
func (s *s3Store) Close() {
	s.completion.close()
	s.keys.Close()
	s.http.Transport.CloseIdleConnections()
}

func (s *s3Store) describe(verb, key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s s3://%s/%s%s: %w", verb, s.bucket, s.prefix, key, err)
}

// etagOf returns an ETag with its quotes: some stores quote it in a header but not
// in the result of a multipart upload.
func etagOf(raw *string) string {
	etag := aws.ToString(raw)
	if etag == "" || strings.HasSuffix(etag, `"`) {
		return etag
	}
	return `"` + etag + `"`
}
