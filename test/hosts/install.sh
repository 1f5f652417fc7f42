#!/usr/bin/env bash
# Installs the programs that the tests load walrust into. If it cannot get one, it
# names it and fails.
#
#   install.sh shell   only the sqlite3 shell, which no test run can do without
#   install.sh hosts   the shell and every host
#   install.sh cross   the arm64 compiler and emulator
set -euo pipefail

# shellcheck source=test/packages.bash
source "$(dirname "$0")/../packages.bash"

node_tools="$tools/node"
better_sqlite3=12.11.1

has_better_sqlite3() {
	node -e 'const [path, version] = process.argv.slice(1);
		new (require(path))(":memory:");
		process.exit(require(path + "/package.json").version === version ? 0 : 1)' \
		"$node_tools/node_modules/better-sqlite3" "$better_sqlite3" >/dev/null 2>&1
}

# Building against Node's own headers needs no download beyond the package, and
# without optimisation it takes a fraction of the time.
build_better_sqlite3() {
	echo "compiling better-sqlite3 $better_sqlite3"
	mkdir -p "$node_tools"
	quietly npm install --prefix "$node_tools" --ignore-scripts --no-audit --no-fund \
		--no-package-lock "better-sqlite3@$better_sqlite3" &&
		CFLAGS=-O0 CXXFLAGS=-O0 npm_config_nodedir=$(node -p 'path.resolve(process.execPath, "../..")') \
			quietly npm run --prefix "$node_tools/node_modules/better-sqlite3" build-release
}

hosts() {
	local packages=(libsqlite3-dev python3-pip gunicorn ruby-sqlite3 nodejs npm g++ git bash-completion chromium)
	local missing
	# Debian's ruby-sqlite3 does not insist on an interpreter.
	from_debian sqlite3 ruby "${packages[@]}"
	require sqlite3
	mapfile -t missing < <(absent "${packages[@]}")
	has_better_sqlite3 || { has npm && build_better_sqlite3 && has_better_sqlite3; } || missing+=(better-sqlite3)
	if [ ${#missing[@]} = 0 ]; then return; fi
	echo "the tests need ${missing[*]}, which could not be installed: see \"What the tests install\" in docs/install.md" >&2
	exit 1
}

case ${1:-} in
shell)
	from_debian sqlite3
	require sqlite3
	;;
hosts) hosts ;;
cross)
	from_debian sqlite3 qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
	require sqlite3 qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
	;;
*)
	echo "usage: $0 shell|hosts|cross" >&2
	exit 2
	;;
esac
