// Package awsauth loads the AWS configuration, and keeps credentials fresh for package
// s3store, its only caller. Its errors are safe to show: they quote no secret.
//
// Its one lock, Keyring.mu, is never held during a fetch.
package awsauth

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/credentials/ssocreds"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"
	"github.com/aws/smithy-go/middleware"

	"github.com/walrust-go/walrust/internal/store"
)

// DefaultRegion is used where nothing names a region.
const DefaultRegion = "us-east-1"

// LoadConfig reads the configuration as the AWS CLI would, without using the network.
// A region that is not empty overrides the configured one.
func LoadConfig(ctx context.Context, region string) (aws.Config, error) {
	cfg, err := loadConfig(ctx, region)
	if err != nil {
		return aws.Config{}, fmt.Errorf("%w: %s", store.ErrSetup, explainConfig(err))
	}
	return cfg, nil
}

func loadConfig(ctx context.Context, region string, options ...func(*config.LoadOptions) error) (aws.Config, error) {
	return config.LoadDefaultConfig(ctx, append(options,
		config.WithRegion(region),
		config.WithDefaultRegion(DefaultRegion),
		config.WithLogger(logging.Nop{}),
		// AWS_CA_BUNDLE can be applied to this kind of client only.
		config.WithHTTPClient(awshttp.NewBuildableClient()),
		// The mode "auto" would ask the instance metadata service while loading.
		config.WithDefaultsMode(aws.DefaultsModeLegacy),
	)...)
}

// findCredentials looks where the AWS CLI would. The SDK reads the environment and
// the shared files once, so each search starts from a fresh configuration.
//
// The search's requests end with ctx. A credential_process does not: the SDK kills the
// process after a minute, and offers no way to do so sooner.
func findCredentials(ctx context.Context, region string) (aws.Credentials, error) {
	cfg, err := loadConfig(ctx, region,
		config.WithAPIOptions([]func(*middleware.Stack) error{endWith(ctx)}),
		// The SDK would report a container's credentials as expiring five minutes early.
		config.WithCredentialsCacheOptions(func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = 0 }),
	)
	if err != nil {
		return aws.Credentials{}, err
	}
	return cfg.Credentials.Retrieve(ctx)
}

// endWith cancels a request when owner ends. The SDK hides its caller's cancellation
// from the requests that it makes for credentials.
func endWith(owner context.Context) func(*middleware.Stack) error {
	bind := func(ctx context.Context, in middleware.InitializeInput, next middleware.InitializeHandler) (middleware.InitializeOutput, middleware.Metadata, error) {
		// The context outlives this call, since the reply's body may be read later.
		ctx, cancel := context.WithCancel(ctx)
		context.AfterFunc(owner, cancel)
		return next.HandleInitialize(ctx, in)
	}
	return func(stack *middleware.Stack) error {
		return stack.Initialize.Add(middleware.InitializeMiddlewareFunc("EndWithOwner", bind), middleware.Before)
	}
}

const credentialsAdvice = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or give this machine a role"

// explainCredentials describes a failure of the SDK's providers, or returns "" for one
// that it does not know. It never repeats the SDK's text, which can quote the output
// of a credential process.
func explainCredentials(err error) string {
	var (
		exit    *exec.ExitError
		process *processcreds.ProviderError
		sso     *ssocreds.InvalidTokenError
		api     smithy.APIError
		file    *fs.PathError
		profile config.SharedConfigProfileNotExistError
	)
	switch {
	case errors.As(err, &exit):
		return fmt.Sprintf("the profile's credential_process failed (%v); run it by hand to see why", exit)
	case errors.As(err, &process):
		return "the profile's credential_process gave no valid credentials; run it by hand to see why"
	case errors.As(err, &sso):
		return "the SSO session has expired; run `aws sso login`"
	case errors.As(err, &api):
		return fmt.Sprintf("the service that issues credentials answered %s; check the role and its trust policy", api.ErrorCode())
	case errors.As(err, &file), errors.As(err, &profile):
		return explainConfig(err)
	}
	return ""
}

// explainConfig never repeats the SDK's text, which can quote a shared file.
func explainConfig(err error) string {
	var (
		file    *fs.PathError
		profile config.SharedConfigProfileNotExistError
	)
	switch {
	case errors.As(err, &profile):
		return fmt.Sprintf("the AWS profile %q does not exist; create it or change AWS_PROFILE", profile.Profile)
	case errors.As(err, &file):
		return fmt.Sprintf("the AWS configuration names a file that cannot be read (%v); correct its path or mode", file)
	}
	return "the AWS configuration is invalid; check the AWS_* variables and the shared config and credentials files"
}
