# Needs Go, make and a C compiler.

TOOLS := $(CURDIR)/.tools
LINKED := -s -w

# Nothing started from here may look for a cloud's metadata service.
export AWS_EC2_METADATA_DISABLED := true
export CGO_ENABLED := 1

.PHONY: all library command demo test lint tools shell bench soak clean

all: library command

library:
	go build -buildmode=c-shared -trimpath -o dist/libwalrust.so \
		-ldflags '$(LINKED) -extldflags "-Wl,--version-script=$(CURDIR)/cmd/loadvfs/exports.map"' ./cmd/loadvfs
	@rm -f dist/libwalrust.h

command:
	go build -trimpath -ldflags '$(LINKED)' -o dist/walrust ./cmd/walrust

demo: all
	go run ./test/demo

test: all shell $(TOOLS)/ltx $(TOOLS)/litestream $(TOOLS)/versitygw
	go test -race -count=1 -timeout 12m ./...

lint: $(TOOLS)/golangci-lint
	go vet ./...
	$(TOOLS)/golangci-lint run

bench: all $(TOOLS)/versitygw
	go run ./test/bench

soak: all shell
	WALRUST_SOAK=1 go test -count=1 -timeout 6h -v -run Soak ./internal/sim ./test/...

tools: $(TOOLS)/ltx $(TOOLS)/litestream $(TOOLS)/versitygw $(TOOLS)/golangci-lint

$(TOOLS)/ltx:
	GOBIN=$(TOOLS) go install github.com/superfly/ltx/cmd/ltx@v0.5.3
$(TOOLS)/litestream:
	GOBIN=$(TOOLS) go install github.com/benbjohnson/litestream/cmd/litestream@v0.5.18
$(TOOLS)/versitygw:
	GOBIN=$(TOOLS) go install github.com/versity/versitygw/cmd/versitygw@v1.8.0
$(TOOLS)/golangci-lint:
	GOBIN=$(TOOLS) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

# The tests load the library into the stock sqlite3 shell.
shell:
	@command -v sqlite3 >/dev/null || { \
		as_root=$$([ "$$(id -u)" = 0 ] || echo sudo); \
		$$as_root apt-get update -qq && $$as_root apt-get install -y -qq sqlite3; } || \
		{ echo "install the sqlite3 shell, and run this again" >&2; exit 1; }

clean:
	rm -rf dist
