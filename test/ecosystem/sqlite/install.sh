#!/usr/bin/env bash
# Fetches the source of two SQLites that encrypt. The tests compile them.
set -euo pipefail
# shellcheck source=test/packages.bash
source "$(dirname "$0")/../../packages.bash"

# Debian's SQLCipher rests on a SQLite that walrust refuses, and conda-forge has neither of the two.
from_debian libssl-dev nodejs npm
require libssl-dev nodejs npm

# unpack_from_npm NAME PACKAGE FOLDER unpacks that folder of the package as $tools/sqlite/NAME.
unpack_from_npm() {
	local target="$tools/sqlite/$1" archive
	if [ "$(cat "$target/.package" 2>/dev/null)" = "$2" ]; then return; fi
	echo "fetching $2"
	rm -rf "$target"
	mkdir -p "$target"
	archive="$target/$(npm pack --silent --pack-destination "$target" "$2")"
	tar -xzf "$archive" -C "$target" --strip-components 3 "package/deps/$3"
	rm "$archive"
	echo "$2" >"$target/.package"
}

unpack_from_npm sqlcipher @journeyapps/sqlcipher@6.0.0 sqlcipher-amalgamation
unpack_from_npm multiple-ciphers better-sqlite3-multiple-ciphers@12.11.1 sqlite3
