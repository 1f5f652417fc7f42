#!/usr/bin/env bash
# Installs libSQL's TypeScript client, and compiles its Go client.
set -euo pipefail

# shellcheck source=test/packages.bash
source "$(dirname "$0")/../../packages.bash"

from_debian nodejs npm
require nodejs npm
# The last two are the client's own dependencies: the protocol, and the native code of embedded replicas.
from_npm libsql-client @libsql/client@0.18.0 @libsql/hrana-client@0.10.0 libsql@0.5.29

# The Makefile has compiled the standard library with these flags.
quietly go build -C "$(dirname "$0")/goclient" -trimpath -buildmode=pie -buildvcs=false -o "$tools/libsql-goclient" .
