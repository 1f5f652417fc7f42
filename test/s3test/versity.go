package s3test

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"time"
)

const (
	versityStartTimeout = 30 * time.Second
	// versitygw cannot report a port it picked, so we pick the port, and another
	// process may take it first.
	versityStartAttempts = 3
)

// Tool returns the path of a program in .tools at the root of the module that
// holds the working directory.
func Tool(name string) (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
		if dir == filepath.Dir(dir) {
			return "", fmt.Errorf("find %s: the working directory is not inside the module", name)
		}
		dir = filepath.Dir(dir)
	}
	path := filepath.Join(dir, ".tools", name)
	if _, err := os.Stat(path); err != nil {
		return "", fmt.Errorf("run `make tools` to install %s: %w", name, err)
	}
	return path, nil
}

// StartVersity runs versitygw, a real server that checks signatures, with its
// objects under dir/Bucket. An empty binary means Tool("versitygw").
func StartVersity(binary, dir string) (server *Server, err error) {
	if binary == "" {
		if binary, err = Tool("versitygw"); err != nil {
			return nil, err
		}
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Join(dir, Bucket), 0o755); err != nil {
		return nil, fmt.Errorf("create the bucket: %w", err)
	}
	for range versityStartAttempts {
		server, err = launchVersity(binary, dir)
		if err == nil {
			return server, nil
		}
	}
	return nil, fmt.Errorf("start versitygw: %w", err)
}

func launchVersity(binary, dir string) (*Server, error) {
	ln, err := listen()
	if err != nil {
		return nil, err
	}
	addr := ln.Addr().String()
	_ = ln.Close()

	var output bytes.Buffer
	cmd := exec.Command(binary, "--port", addr, "-a", AccessKey, "-s", SecretKey,
		"--region", Region, "--keep-alive", "-q", "posix", dir)
	cmd.Env = []string{"AWS_EC2_METADATA_DISABLED=true"}
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.SysProcAttr = dieWithParent()

	started, exited := make(chan error), make(chan struct{})
	go func() {
		defer close(exited)
		// The parent-death signal fires when the forking thread ends, so that
		// thread has to outlive the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait()
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	server := &Server{Endpoint: Endpoint{URL: "http://" + addr}, stop: func() {
		_ = cmd.Process.Kill()
		<-exited
	}}
	if err := awaitVersity(server.URL, exited); err != nil {
		server.Close()
		return nil, fmt.Errorf("%w: %s", err, bytes.TrimSpace(output.Bytes()))
	}
	return server, nil
}

func awaitVersity(url string, exited <-chan struct{}) error {
	client := &http.Client{Timeout: time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	deadline := time.After(versityStartTimeout)
	for {
		if resp, err := client.Get(url); err == nil {
			_ = resp.Body.Close()
			// The answer may come from another program that took the port.
			if resp.Header.Get("Server") == "VERSITYGW" {
				return nil
			}
		}
		select {
		case <-exited:
			return errors.New("it exited")
		case <-deadline:
			return fmt.Errorf("no answer in %v", versityStartTimeout)
		case <-time.After(10 * time.Millisecond):
		}
	}
}
