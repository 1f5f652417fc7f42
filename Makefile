# Needs Go, make and a C compiler.

PREFIX ?= /usr/local
DIST := dist
PACKAGES := $(DIST)
TOOLS := $(CURDIR)/.tools
VERSION := $(shell sed -n 's/^const version = "\(.*\)"/\1/p' cmd/walrust/version.go)
SOURCES := go.mod go.sum $(shell find capture cext cmd election gateway internal restore shipper vfs -type f ! -name '*_test.go' ! -path '*/testdata/*')

# Compiling is most of a cold run, and Go compiles a package again for each set
# of flags. So there are two sets. SHARED makes the objects of the library, which
# also serve the command, the packages, `make check` and the tools' standard
# library. -race makes those of `make test` and `make lint`. The tags give the
# command's SQLite what applications' schemas often need.
SHARED := -trimpath -buildmode=pie -tags sqlite_fts5,sqlite_math_functions
LINKED := -s -w
UNOPTIMISED := -gcflags='all=-N -l -dwarf=false' -gcflags=std=-dwarf=false
optimised = $(foreach path,$(1),-gcflags=$(path)/...=-dwarf=false)
INSTALL_TOOL := GOBIN='$(TOOLS)' go install $(SHARED) -ldflags '$(LINKED)' $(UNOPTIMISED)
INSTALL_PEER := GOBIN='$(TOOLS)/bench' go install $(SHARED) -ldflags '$(LINKED)'
LITESTREAM := github.com/benbjohnson/litestream/cmd/litestream@v0.5.18
VERSITYGW := github.com/versity/versitygw/cmd/versitygw@v1.8.0
LINTER_VERSION := 2.12.2

# Nothing started from here may look for a cloud's metadata service.
export AWS_EC2_METADATA_DISABLED := true
export CGO_ENABLED := 1

# Everything is stripped when linked, so debugging information would only cost time.
# The tests also spare SQLite most optimisation.
export GOFLAGS := $(shell go env GOFLAGS) -gcflags=all=-dwarf=false
export CGO_CFLAGS ?= -O2
RACE := CGO_CFLAGS=-O1

MAKEFLAGS += --no-print-directory

.PHONY: all library command install uninstall package demo check check-format check-vet check-units check-simulation \
	test test-setup test-programs test-objects simulation test-suites test-ecosystem \
	ecosystem-setup cross-test lint lint-shell tools shell hosts bench soak clean

all: library command

# Asked for by name, these always run Go. As files they are judged by their age,
# so that `make && sudo make install` compiles nothing as root.
$(DIST)/libwalrust.so $(DIST)/walrust: $(SOURCES)

library $(DIST)/libwalrust.so:
	go build -trimpath -buildmode=c-shared -o $(DIST)/libwalrust.so \
		-ldflags '$(LINKED) -extldflags "-Wl,--version-script=$(CURDIR)/cmd/loadvfs/exports.map"' ./cmd/loadvfs
	@rm -f $(DIST)/libwalrust.h

command $(DIST)/walrust:
	go build $(SHARED) -ldflags '$(LINKED)' -o $(DIST)/walrust ./cmd/walrust

ROOT = $(DESTDIR)$(PREFIX)
BASH_COMPLETION := share/bash-completion/completions/walrust
ZSH_COMPLETION := share/zsh/site-functions/_walrust
FISH_COMPLETION := share/fish/vendor_completions.d/walrust.fish
completion = script=$$($(DIST)/walrust completion $(1)) && \
	printf '%s\n' "$$script" | install -D -m 644 /dev/stdin "$(ROOT)/$(2)"

install: $(DIST)/libwalrust.so $(DIST)/walrust
	install -D -m 755 $(DIST)/walrust "$(ROOT)/bin/walrust"
	install -D -m 644 $(DIST)/libwalrust.so "$(ROOT)/lib/libwalrust.so"
	install -D -m 644 -t "$(ROOT)/share/doc/walrust" LICENSE docs/*.md
	$(call completion,bash,$(BASH_COMPLETION))
	$(call completion,zsh,$(ZSH_COMPLETION))
	$(call completion,fish,$(FISH_COMPLETION))

uninstall:
	for file in bin/walrust lib/libwalrust.so $(BASH_COMPLETION) $(ZSH_COMPLETION) $(FISH_COMPLETION); \
		do rm -f "$(ROOT)/$$file"; done
	rm -rf "$(ROOT)/share/doc/walrust"

package: $(DIST)/libwalrust.so $(DIST)/walrust
	rm -f "$(PACKAGES)"/walrust-*
	@tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && \
		$(MAKE) -s $(addprefix -o ,$^) install DESTDIR="$$tree" PREFIX= && \
		go run $(SHARED) ./packaging -version $(VERSION) -tree "$$tree" -out "$(PACKAGES)"

demo: all
	go run $(SHARED) ./test/demo

# The quick check. It needs nothing in dist/ or .tools/. The unit tests spend much of
# their time waiting, so the other parts run beside them.
check: check-format
	$(MAKE) -j3 check-units check-vet check-simulation

check-format:
	@unformatted=$$("$$(go env GOROOT)/bin/gofmt" -l $(wildcard */)) && [ -z "$$unformatted" ] || \
		{ echo "gofmt rejects or would change:" $$unformatted >&2; exit 1; }

check-vet:
	go vet $(SHARED) ./...

# The unit tests that start .tools/versitygw. Only `make test` runs them.
NEED_VERSITYGW := TestContractOnVersity TestMultipartProbeOnVersity TestRotatedCredentialsHeal \
	TestMissingBucketIsNeverAMissingKey TestRegionInAnErrorBodyIsFollowed TestSoundStoresPassAndKeepNothing \
	TestTheProgramsAWSConfigIsUsedAndNotTheEnvironment

# s3store is named first because its tests take longest.
check-units:
	@echo "Left to 'make test', because they need versitygw: $(NEED_VERSITYGW)"
	go test $(SHARED) -vet=off -count=1 -p 4 -timeout 5m -skip "^($$(echo $(NEED_VERSITYGW) | tr ' ' '|'))$$" \
		./internal/store/s3store $$(go list -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}}{{end}}' ./... | awk '!/\/test\// || /\/test\/layout$$/')

# 100 seeds of each kind, and no mutations, which need a build of their own.
check-simulation:
	WALRUST_SIM_SEEDS=100 go test $(SHARED) -vet=off -count=1 -timeout 5m -skip '^TestSoak|IsCaught$$' ./test/sim

# Downloads and the C compiler each use one core at most, so they run beside Go.
test-setup:
	$(MAKE) -j5 hosts test-programs test-objects

test: test-setup
	$(MAKE) -j2 simulation test-suites

# The simulation runs one goroutine at a time, so the race detector would only slow it.
simulation:
	go test $(SHARED) -vet=off -count=1 -timeout 12m -skip '^TestSoak' ./test/sim

test-suites:
	$(RACE) go test -race -vet=off -count=1 -p 3 -timeout 12m -skip '^TestSoak' $$(go list ./... | grep -v -e test/sim -e test/ecosystem)

# Slow tests with outside programs. Each suite installs its own.
test-ecosystem: ecosystem-setup
	$(RACE) go test -race -vet=off -count=1 -p 2 -timeout 15m -skip '^TestSoak' ./test/ecosystem/...

ecosystem-setup: test-setup
	for script in test/ecosystem/*/install.sh; do "$$script" || exit; done

# The library goes first, or each of the rest would compile the standard library.
test-programs: library
	$(MAKE) command $(TOOLS)/litestream $(TOOLS)/versitygw $(TOOLS)/ltx

test-objects:
	$(RACE) go build -race ./...

cross-test:
	test/hosts/install.sh cross
	GOARCH=arm64 CC=aarch64-linux-gnu-gcc $(MAKE) all DIST=$(DIST)/arm64
	$(RACE) go test -race -vet=off -count=1 -tags cross -run Arm64 -v ./test/hosts

lint: $(TOOLS)/golangci-lint lint-shell
	$(RACE) go vet -race ./...
	$(RACE) GOFLAGS='$(GOFLAGS) -race' $(TOOLS)/golangci-lint run

# libSQL's Go client is driven from a module of its own, which ./... does not reach.
.PHONY: lint-libsql-module lint-javascript
lint: lint-libsql-module lint-javascript

lint-libsql-module: $(TOOLS)/golangci-lint
	cd test/ecosystem/libsql/goclient && $(RACE) go vet -race ./... && \
		$(RACE) GOFLAGS='$(GOFLAGS) -race' $(TOOLS)/golangci-lint run --allow-parallel-runners

# So is the application on modernc.org/sqlite.
.PHONY: lint-modernc-module
lint: lint-modernc-module

lint-modernc-module: $(TOOLS)/golangci-lint
	cd test/ecosystem/run/writer && go vet ./... && $(TOOLS)/golangci-lint run --allow-parallel-runners

lint-javascript:
	bash -c 'source test/packages.bash && from_debian nodejs npm && from_npm eslint eslint@10.17.0 @eslint/js@10.0.1 globals@17.15.1'
	NODE_PATH='$(TOOLS)/eslint/node_modules' '$(TOOLS)/eslint/node_modules/.bin/eslint' eslint.config.cjs test/ecosystem

lint-shell:
	bash -c 'source test/packages.bash && from_debian shellcheck && require shellcheck'
	shellcheck -x test/packages.bash $(wildcard test/ecosystem/*/install.sh)

# The applications that the tests run in other people's servers.
SERVED := test/ecosystem/servers/testdata

.PHONY: lint-python lint-php lint-ruby
lint: lint-python lint-php lint-ruby

lint-python:
	bash -c 'source test/packages.bash && from_conda_forge ruff ruff=0.16.9'
	$(TOOLS)/ruff/bin/ruff check --no-cache --extend-select ANN $(SERVED)

lint-php:
	bash -c 'source test/packages.bash && from_debian php-codesniffer && require php-codesniffer'
	phpcs --standard=PSR12 --extensions=php $(SERVED)

lint-ruby:
	bash -c 'source test/packages.bash && from_debian rubocop && require rubocop'
	rubocop --cache false --disable-pending-cops $(SERVED)/*.ru

# The framework recipes, and the second release that the tests give each.
recipe = examples/$(1) test/ecosystem/frameworks/testdata/$(1)

.PHONY: lint-frameworks
lint: lint-frameworks

# The other targets install the linters. Django's type stubs are not in conda-forge.
lint-frameworks: lint-python lint-php lint-ruby lint-javascript lint-shell
	bash -c 'source test/packages.bash && from_conda_forge mypy mypy=2.3 && \
		from_npm typescript typescript@7.1.2 @types/node@20.19.0 @types/better-sqlite3@9.6.0 knex@3.3.0'
	$(TOOLS)/ruff/bin/ruff check --no-cache --extend-select ANN $(call recipe,django)
	MYPYPATH=packaging/python $(TOOLS)/mypy/bin/mypy --cache-dir /dev/null --strict \
		--ignore-missing-imports --allow-subclassing-any $(call recipe,django)
	rubocop --cache false --disable-pending-cops $(call recipe,rails)
	phpcs --standard=PSR12 --extensions=php $(call recipe,laravel)
	phpcs --standard=PSR12 - <examples/laravel/artisan
	NODE_PATH='$(TOOLS)/eslint/node_modules' '$(TOOLS)/eslint/node_modules/.bin/eslint' examples/knex
	$(TOOLS)/typescript/node_modules/.bin/tsc -p test/ecosystem/frameworks
	shellcheck examples/proxy/start.sh

.PHONY: lint-platforms
lint: lint-platforms

# The platform recipes' application, and what tests them. lint-frameworks installs the linters.
# The slow Go linters would spend minutes on the parser's dependencies.
lint-platforms: lint-frameworks $(TOOLS)/golangci-lint
	$(TOOLS)/ruff/bin/ruff check --no-cache --extend-select ANN examples/docker
	$(TOOLS)/mypy/bin/mypy --cache-dir /dev/null --strict examples/docker
	shellcheck test/ecosystem/deploy/testdata/container.sh
	cd test/ecosystem/deploy/parse && $(TOOLS)/golangci-lint run --allow-parallel-runners --fast-only

bench: all $(TOOLS)/bench/versitygw $(TOOLS)/bench/litestream $(TOOLS)/bench/litefs
	go run $(SHARED) ./test/bench $(SECTIONS)

soak: all hosts $(TOOLS)/versitygw
	WALRUST_SOAK=1 go test $(SHARED) -count=1 -timeout 6h -v -run Soak ./test/sim ./test/...

tools: $(TOOLS)/ltx $(TOOLS)/litestream $(TOOLS)/versitygw $(TOOLS)/golangci-lint

$(TOOLS)/ltx:
	$(INSTALL_TOOL) github.com/superfly/ltx/cmd/ltx@v0.5.3
$(TOOLS)/litestream:
	$(INSTALL_TOOL) $(LITESTREAM)
# The tests wait on this server, and the linter's run is long, so
# the code in which they spend their time stays optimised.
$(TOOLS)/versitygw:
	$(INSTALL_TOOL) $(call optimised,github.com/versity github.com/gofiber github.com/valyala) $(VERSITYGW)
$(TOOLS)/golangci-lint:
	$(INSTALL_TOOL) $(call optimised,golang.org/x/tools honnef.co) \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINTER_VERSION)

# What the benchmark times is optimised throughout, as its authors release it.
$(TOOLS)/bench/litestream:
	$(INSTALL_PEER) $(LITESTREAM)
$(TOOLS)/bench/litefs:
	$(INSTALL_PEER) github.com/superfly/litefs/cmd/litefs@v0.5.14
$(TOOLS)/bench/versitygw:
	$(INSTALL_PEER) $(VERSITYGW)

shell hosts:
	test/hosts/install.sh $@

clean:
	rm -rf $(DIST)
