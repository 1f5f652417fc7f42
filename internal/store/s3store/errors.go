package s3store

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/walrust-go/walrust/internal/store"
	"github.com/walrust-go/walrust/internal/store/internal/s3http"
)

const (
	codeNoSuchKey    = "NoSuchKey"
	codeNoSuchUpload = "NoSuchUpload"
	codeClockSkew    = "RequestTimeTooSkewed"

	maxMessageRunes = 200
)

// refusal is an error reply from the store.
type refusal struct {
	status  int
	code    string
	message string
	region  string // the bucket's, if the reply names it
}

func (r *refusal) Error() string {
	text := fmt.Sprintf("the store answered %d %s", r.status, r.code)
	if r.message != "" {
		text += ": " + r.message
	}
	return text
}

// HTTPStatusCode lets a caller tell throttling from other refusals.
func (r *refusal) HTTPStatusCode() int { return r.status }

var regionName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9-]{0,62}$`)

// refusalIn returns the store's error reply, or nil if err is of another kind.
func refusalIn(err error, keys aws.Credentials) *refusal {
	var response *smithyhttp.ResponseError
	if !errors.As(err, &response) || response.HTTPStatusCode() < http.StatusMultipleChoices {
		return nil
	}
	r := &refusal{status: response.HTTPStatusCode(), code: http.StatusText(response.HTTPStatusCode())}
	if region := response.Response.Header.Get(s3http.RegionHeader); regionName.MatchString(region) {
		r.region = region
	}
	var api smithy.APIError
	if errors.As(err, &api) {
		r.code, r.message = api.ErrorCode(), api.ErrorMessage()
	}
	// A store may quote the request back.
	for _, secret := range []string{keys.SessionToken, keys.SecretAccessKey, keys.AccessKeyID} {
		if secret != "" {
			r.message = strings.ReplaceAll(r.message, secret, "[hidden]")
		}
	}
	r.message = fmt.Sprintf("%.*s", maxMessageRunes, strings.Join(strings.Fields(r.message), " "))
	return r
}

func (r *refusal) wrongRegion(used string) bool {
	switch r.status {
	case http.StatusMovedPermanently, http.StatusTemporaryRedirect, http.StatusBadRequest:
		return r.region != "" && r.region != used
	}
	return false
}

func (r *refusal) badCredentials() bool {
	switch r.code {
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken", "TokenRefreshRequired", "InvalidSecurity":
		return true
	}
	return r.status == http.StatusUnauthorized
}

func (r *refusal) denied() bool { return r.status == http.StatusForbidden }

// explain marks the refusals that need an operator. What NoSuchKey and 412 mean
// depends on the request, so those are left to its sender.
func (s *s3Store) explain(r *refusal, region string) error {
	switch {
	case r.code == "NoSuchBucket":
		return setupError("the bucket %q does not exist; create it, or check its name and the endpoint", s.bucket)
	case r.code == "InvalidBucketName":
		return setupError("the store does not allow the bucket name %q; check the replica URL", s.bucket)
	case r.wrongRegion(region):
		return setupError("the bucket is in region %s, not %s; set region=%[1]s", r.region, region)
	case r.code == "AuthorizationHeaderMalformed", r.status/100 == 3:
		return setupError("%v; check the region (now %s) and the endpoint", r, region)
	case r.code == codeClockSkew:
		return setupError("this machine's clock is too far from the store's (%s); set the clock", r.code)
	case r.badCredentials():
		return setupError("the credentials were refused (%s); renew them, or check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_PROFILE", r.code)
	case r.code == "InvalidStorageClass":
		return setupError("%v; set a storage_class that this store has", r)
	case r.code == "InvalidEncryptionAlgorithmError", strings.HasPrefix(r.code, "KMS."):
		return setupError("%v; check sse and sse_kms_key_id, and that the key is enabled", r)
	case r.denied() && strings.HasPrefix(string(s.attributes.sse), sseKMS):
		return setupError("access was denied (%s); allow s3:ListBucket on the bucket, s3:GetObject, s3:PutObject and s3:DeleteObject under the prefix, and kms:GenerateDataKey and kms:Decrypt on the key", r.code)
	case r.denied():
		return setupError("access was denied (%s); allow s3:ListBucket on the bucket, and s3:GetObject, s3:PutObject and s3:DeleteObject under the prefix", r.code)
	case r.status == http.StatusNotImplemented, r.code == "NotImplemented":
		return fmt.Errorf("%w: %w", errors.ErrUnsupported, r)
	}
	return r
}

// hasCode reports whether err is a refusal with this S3 error code.
func hasCode(err error, code string) bool {
	var r *refusal
	return errors.As(err, &r) && r.code == code
}

// lostCondition reports whether err says that cond did not hold. A 409 does not:
// it reports a concurrent write, which may itself have failed.
func lostCondition(err error, cond store.Condition) bool {
	var r *refusal
	if cond == (store.Condition{}) || !errors.As(err, &r) {
		return false
	}
	// CompleteMultipartUpload can send the code inside a 200.
	return r.status == http.StatusPreconditionFailed || r.code == "PreconditionFailed" ||
		(cond.ETag != "" && r.code == codeNoSuchKey)
}

// sendFailure strips the SDK's layers from an error that is not a reply.
func sendFailure(ctx context.Context, err error) error {
	var (
		send      *smithyhttp.RequestSendError
		operation *smithy.OperationError
	)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.As(err, &send):
		return send.Err
	case errors.As(err, &operation):
		return operation.Err
	}
	return err
}

func setupError(format string, args ...any) error {
	return fmt.Errorf("%w: %s", store.ErrSetup, fmt.Sprintf(format, args...))
}
