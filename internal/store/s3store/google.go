package s3store

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// Google Cloud Storage ignores If-Match and If-None-Match on a write, and takes
// conditions on an object's generation instead. So there the generation serves
// as the ETag. See https://cloud.google.com/storage/docs/request-preconditions.
const (
	generationHeader      = "X-Goog-Generation"
	generationMatchHeader = "X-Goog-If-Generation-Match"
	absentGeneration      = "0"
)

func (c Config) isGoogle() bool {
	if c.Dialect != "" {
		return c.Dialect == DialectGoogle
	}
	endpoint, err := url.Parse(c.Endpoint)
	return err == nil && strings.HasSuffix(strings.TrimSuffix(endpoint.Hostname(), "."), ".googleapis.com")
}

// useGoogleDialect makes a client translate its requests and their replies.
func useGoogleDialect(o *s3.Options) {
	o.HTTPSignerV4 = googleSigner{}
	o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
		return stack.Deserialize.Add(middleware.DeserializeMiddlewareFunc("GenerationAsETag", generationAsETag), middleware.After)
	})
}

// googleSigner also translates the headers, since only the signer sees the finished
// request. Google refuses a request with both x-goog- and x-amz- headers, and an AWS
// signature needs the latter.
type googleSigner struct{}

func (googleSigner) SignHTTP(_ context.Context, keys aws.Credentials, r *http.Request, payloadHash, _, region string, now time.Time, _ ...func(*v4.SignerOptions)) error {
	header := make(http.Header, len(r.Header))
	for name, values := range r.Header {
		switch rest, isAmazon := strings.CutPrefix(name, "X-Amz-"); {
		case isAmazon:
			header["X-Goog-"+rest] = values
		case name == "If-None-Match":
			header.Set(generationMatchHeader, absentGeneration)
		case name == "If-Match":
			header.Set(generationMatchHeader, strings.Trim(values[0], `"`))
		default:
			header[name] = values
		}
	}
	query := r.URL.Query()
	query.Del("x-id") // the SDK's name for the operation
	r.Header, r.URL.RawQuery, r.Host = header, query.Encode(), cmp.Or(r.Host, r.URL.Host)
	googleSignature.sign(r, keys, payloadHash, region, now)
	return nil
}

func generationAsETag(ctx context.Context, in middleware.DeserializeInput, next middleware.DeserializeHandler) (middleware.DeserializeOutput, middleware.Metadata, error) {
	out, metadata, err := next.HandleDeserialize(ctx, in)
	request, isRequest := in.Request.(*smithyhttp.Request)
	reply, isReply := out.RawResponse.(*smithyhttp.Response)
	// A part has no generation, and its ETag is needed to complete the upload.
	if err == nil && isRequest && isReply && !request.URL.Query().Has("uploadId") {
		reply.Header.Set("ETag", reply.Header.Get(generationHeader))
	}
	return out, metadata, err
}
