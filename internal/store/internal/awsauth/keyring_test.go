package awsauth

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/walrust-go/walrust/internal/sys/report"
)

// These tests run on synctest's clock, which passes only while everything waits.

const (
	keyLifetime   = time.Hour
	renewInterval = 2 * time.Second
	secret        = "secret-that-must-not-leak"
)

func lasting(id string, lifetime time.Duration) aws.Credentials {
	return aws.Credentials{AccessKeyID: id, SecretAccessKey: secret, CanExpire: true, Expires: time.Now().Add(lifetime)}
}

// startKeyring has fetched the credentials "first", and gets later ones from next.
func startKeyring(t *testing.T, next func(context.Context) (aws.Credentials, error)) (k *Keyring, refreshes *atomic.Int32) {
	refreshes = new(atomic.Int32)
	k = NewKeyring(nil, "")
	k.find = func(context.Context) (aws.Credentials, error) { return lasting("first", keyLifetime), nil }
	t.Cleanup(k.Close)
	if _, err := k.Get(t.Context()); err != nil {
		t.Fatal(err)
	}
	k.find = func(ctx context.Context) (aws.Credentials, error) {
		refreshes.Add(1)
		return next(ctx)
	}
	return k, refreshes
}

// renewFor asks for credentials as a leader would, and demands valid ones with no wait.
func renewFor(t *testing.T, k *Keyring, d time.Duration) (last aws.Credentials) {
	t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(renewInterval) {
		began := time.Now()
		keys, err := k.Get(t.Context())
		if err != nil || !usable(keys) || time.Since(began) > 0 {
			t.Fatalf("%v before the end, waited %v for %q, %v", end.Sub(began), time.Since(began), keys.AccessKeyID, err)
		}
		last = keys
	}
	return last
}

func TestSlowRefreshHoldsUpNoRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, refreshes := startKeyring(t, func(context.Context) (aws.Credentials, error) {
			time.Sleep(20 * time.Second)
			return lasting(fmt.Sprint(time.Now()), keyLifetime), nil
		})
		renewFor(t, k, 3*keyLifetime)
		if n := refreshes.Load(); n != 5 {
			t.Errorf("%d refreshes in three lifetimes, want one after each half", n)
		}
	})
}

func TestCredentialsOutlastEveryKindOfBadRefresh(t *testing.T) {
	for name, c := range map[string]struct {
		next   func(context.Context) (aws.Credentials, error)
		logged string
	}{
		"fails": {func(context.Context) (aws.Credentials, error) { return aws.Credentials{}, errors.New(secret) }, "no AWS credentials"},
		"hangs": {func(ctx context.Context) (aws.Credentials, error) {
			<-ctx.Done()
			return aws.Credentials{}, ctx.Err()
		}, "within 1m0s"},
		"panics":        {func(context.Context) (aws.Credentials, error) { panic("a provider's bug") }, "a provider's bug"},
		"gives expired": {next: func(context.Context) (aws.Credentials, error) { return lasting("stale", -time.Second), nil }},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				k, refreshes := startKeyring(t, c.next)
				if id, n := renewFor(t, k, keyLifetime).AccessKeyID, refreshes.Load(); id != "first" || n < 5 || n > 15 {
					t.Errorf("the credentials are %q after %d refreshes", id, n)
				}
				if c.logged == "" {
					return
				}
				if log := report.Last(); !strings.Contains(log, c.logged) || !strings.Contains(log, "last until") || strings.Contains(log, secret) {
					t.Errorf("the log says %q", log)
				}
				if _, err := k.Get(t.Context()); err == nil {
					t.Error("expired credentials are still in use")
				}
			})
		})
	}
}

func TestSourceThatRotatesLateIsAskedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first := lasting("first", keyLifetime)
		k, _ := startKeyring(t, func(context.Context) (aws.Credentials, error) {
			if time.Until(first.Expires) > time.Minute {
				return first, nil
			}
			return lasting("second", keyLifetime), nil
		})
		if id := renewFor(t, k, keyLifetime+time.Minute).AccessKeyID; id != "second" {
			t.Errorf("the credentials are %q", id)
		}
	})
}

func TestCredentialsThatArriveExpiredAreLeftToTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, refreshes := startKeyring(t, func(context.Context) (aws.Credentials, error) {
			return lasting(fmt.Sprint(time.Now()), -time.Minute), nil
		})
		time.Sleep(keyLifetime)
		keys, err := k.Get(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		renewFor(t, k, keyLifetime)
		if refreshes.Load() != 1 || !k.Reload(t.Context(), keys) {
			t.Errorf("%d fetches, or a refusal brought no new credentials", refreshes.Load())
		}
	})
}

func TestClosedKeyringStartsNoFetch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, refreshes := startKeyring(t, nil)
		k.Close()
		renewFor(t, k, keyLifetime)
		if _, err := k.Get(t.Context()); !errors.Is(err, errClosed) || refreshes.Load() != 0 {
			t.Errorf("%v after %d fetches", err, refreshes.Load())
		}
	})
}
