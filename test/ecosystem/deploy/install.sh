#!/usr/bin/env bash
# Installs the programs that check the configuration in docs/operations.md.
set -euo pipefail

# shellcheck source=test/packages.bash
source "$(dirname "$0")/../../packages.bash"

# Debian 12 has promtool only in the server's package, and installing that would start
# the server. So this unpacks the one file, from a private copy of the package lists.
unpack_promtool() (
	scratch=$(mktemp -d)
	trap 'rm -rf "$scratch"' EXIT
	cd "$scratch"
	mkdir -p lists/partial cache
	apt=(apt-get -qq -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch/cache")
	echo "installing promtool"
	quietly "${apt[@]}" update
	"${apt[@]}" download promtool 2>/dev/null || quietly "${apt[@]}" download prometheus
	dpkg-deb -x ./*.deb tree
	mv tree/usr/bin/promtool "$tools/promtool"
)

mkdir -p "$tools"
if [ ! -x "$tools/promtool" ]; then
	if has promtool; then
		ln -sf "$(command -v promtool)" "$tools/promtool"
	elif has apt-get; then
		unpack_promtool
	else
		require promtool
	fi
fi
from_debian systemd
require systemd
