#!/usr/bin/env bash
# Compiles the application on modernc.org/sqlite.
set -euo pipefail

# shellcheck source=test/packages.bash
source "$(dirname "$0")/../../packages.bash"

# The Makefile has compiled the standard library with these flags.
quietly go build -C "$(dirname "$0")/writer" -trimpath -buildmode=pie -buildvcs=false -o "$tools/modernc-writer" .
