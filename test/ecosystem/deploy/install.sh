#!/usr/bin/env bash
# Installs the programs that check the alerts and the recipes, and the base image of the recipes.
set -euo pipefail

# shellcheck source=test/packages.bash
source "$(dirname "$0")/../../packages.bash"

# This stands in for debian:bookworm-slim. It already has the packages that the Dockerfile
# installs, because the tests build and run the images with no network.
make_base_image() {
	local packages
	packages=$(sed -n 's/.*apt-get install -y --no-install-recommends \(.*\) \\$/\1/p' "$here/../../../examples/docker/Dockerfile" | xargs)
	if [ "$(cat "$tools/debian/.specs" 2>/dev/null)" = "$packages" ]; then return; fi
	from_debian mmdebstrap
	require mmdebstrap
	echo "installing a Debian tree with $packages"
	rm -rf --one-file-system "$tools/debian"
	quietly mmdebstrap --variant=apt --include="$packages" bookworm "$tools/debian"
	rm -f "$tools/debian/etc/apt/sources.list" "$tools/debian/etc/resolv.conf"
	echo "$packages" >"$tools/debian/.specs"
}

here=$(dirname "$0")
# Debian 12 has promtool only in the server's package.
unpack_from_debian usr/bin/promtool promtool prometheus
from_debian systemd iproute2
require systemd iproute2
from_conda_forge compose docker-compose=5.5.1

# The Makefile has compiled the standard library with these flags. The rest need not be fast.
quietly go build -C "$here/parse" -trimpath -buildmode=pie -buildvcs=false -ldflags '-s -w' \
	-gcflags='all=-N -l -dwarf=false' -gcflags=std=-dwarf=false -o "$tools/parse-recipe" .

# Without root, TestRecipes fails and says why.
if [ "$(id -u)" = 0 ]; then make_base_image; fi
