package s3store

import (
	"context"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/internal/store/internal/awsauth"
)

// maxCorrections allows for a wrong region and stale credentials at once.
const maxCorrections = 2

// client is the SDK's client for one region and one set of credentials. It
// must not outlast the credentials: its signer caches by access key ID alone, and would go
// on using a secret that has been replaced.
type client struct {
	*s3.Client
	region string
	keys   aws.Credentials
}

func (s *s3Store) client(ctx context.Context) (*client, error) {
	var keys aws.Credentials
	if !s.anonymous {
		var err error
		if keys, err = s.keys.Get(ctx); err != nil {
			return nil, err
		}
	}
	region := *s.region.Load()
	if c := s.current.Load(); c != nil && c.region == region && awsauth.SameKeys(c.keys, keys) {
		return c, nil
	}
	c := &client{region: region, keys: keys, Client: s3.NewFromConfig(s.shared, func(o *s3.Options) {
		o.Region = region
		o.Credentials = credentials.NewStaticCredentialsProvider(keys.AccessKeyID, keys.SecretAccessKey, keys.SessionToken)
		if s.anonymous {
			o.Credentials = aws.AnonymousCredentials{}
		}
		o.BaseEndpoint, o.UsePathStyle = s.endpoint, s.endpoint != nil
		o.HTTPClient = &s.http
		o.Retryer, o.RetryMaxAttempts = aws.NopRetryer{}, 0
		// Several stores refuse the checksum trailer that the SDK would add.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
		if s.google {
			useGoogleDialect(o)
		}
	})}
	s.current.Store(c)
	return c, nil
}

// call makes one request and translates its error. It sends again only after a
// refusal (which wrote nothing) whose cause it has corrected. Each request
// takes a new input, because sending one uses up its body.
func call[In, Out any](
	ctx context.Context,
	s *s3Store,
	send func(*s3.Client, context.Context, In, ...func(*s3.Options)) (Out, error),
	input func() In,
	options ...func(*s3.Options),
) (Out, error) {
	var none Out
	for corrections := 0; ; corrections++ {
		c, err := s.client(ctx)
		if err != nil {
			return none, err
		}
		out, err := send(c.Client, ctx, input(), options...)
		if err == nil {
			return out, nil
		}
		reply := refusalIn(err, c.keys)
		if reply == nil {
			return none, sendFailure(ctx, err)
		}
		if corrections == maxCorrections || !s.correct(ctx, c, reply) {
			return none, s.explain(reply, c.region)
		}
	}
}

// correct tries to remove the cause of a refusal, and reports whether it did.
func (s *s3Store) correct(ctx context.Context, used *client, reply *refusal) bool {
	switch {
	case reply.wrongRegion(used.region):
		s.region.Store(&reply.region)
		return true
	case reply.code == codeClockSkew:
		// The SDK has taken the store's time from the reply.
		return true
	case reply.badCredentials() || reply.denied():
		return !s.anonymous && s.keys.Reload(ctx, used.keys)
	}
	return false
}
