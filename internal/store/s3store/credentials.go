package s3store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/aws-sdk-go-v2/credentials/ssocreds"
	"github.com/aws/smithy-go"
	"github.com/aws/smithy-go/logging"
)

// fetchTimeout bounds one search for credentials. A call waits for it only as
// long as for a stalled request, and a later call picks up the result.
const fetchTimeout = time.Minute

func loadConfig(ctx context.Context, region string) (aws.Config, error) {
	return config.LoadDefaultConfig(ctx,
		config.WithRegion(region),
		config.WithDefaultRegion(defaultRegion),
		config.WithLogger(logging.Nop{}),
		// AWS_CA_BUNDLE can be applied to this kind of client only.
		config.WithHTTPClient(awshttp.NewBuildableClient()),
		// The mode "auto" would ask the instance metadata service while loading.
		config.WithDefaultsMode(aws.DefaultsModeLegacy),
	)
}

// keyring holds the current credentials. The SDK reads the environment and the
// shared files once, so each fetch starts from a fresh configuration.
type keyring struct {
	cache  *aws.CredentialsCache
	limits limits

	mu       sync.Mutex
	reloaded time.Time
}

func newKeyring(region string, limits limits) *keyring {
	fetch := func(ctx context.Context) (aws.Credentials, error) {
		ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
		defer cancel()
		cfg, err := loadConfig(ctx, region)
		if err != nil {
			return aws.Credentials{}, err
		}
		return cfg.Credentials.Retrieve(ctx)
	}
	return &keyring{cache: aws.NewCredentialsCache(aws.CredentialsProviderFunc(fetch)), limits: limits}
}

func (k *keyring) get(ctx context.Context) (aws.Credentials, error) {
	bounded, cancel := context.WithTimeout(ctx, k.limits.stall)
	defer cancel()
	keys, err := k.cache.Retrieve(bounded)
	switch {
	case ctx.Err() != nil:
		return keys, ctx.Err()
	case err != nil && bounded.Err() != nil:
		return keys, setupError("no AWS credentials were found within %v; %s", k.limits.stall, credentialsAdvice)
	case err != nil:
		return keys, setupError("%s", explainCredentials(err))
	}
	return keys, nil
}

// reload looks for credentials anew, and reports whether they differ from the
// refused ones. It is paced, because a look may run a process or call STS.
func (k *keyring) reload(ctx context.Context, refused aws.Credentials) bool {
	k.mu.Lock()
	if time.Since(k.reloaded) >= k.limits.reloadInterval {
		k.reloaded = time.Now()
		k.cache.Invalidate()
	}
	k.mu.Unlock()
	keys, err := k.get(ctx)
	return err == nil && !sameKeys(keys, refused)
}

func sameKeys(a, b aws.Credentials) bool {
	return a.AccessKeyID == b.AccessKeyID && a.SecretAccessKey == b.SecretAccessKey && a.SessionToken == b.SessionToken
}

const credentialsAdvice = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or give this machine a role"

// explainCredentials never repeats the SDK's text, which can quote the output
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
	return "no AWS credentials were found; " + credentialsAdvice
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
