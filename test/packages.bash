# shellcheck shell=bash
# Functions for the scripts that install what the tests run.

# tools is where the programs that do not come from Debian go.
tools="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/.tools"

# has says whether what a Debian package provides is here, wherever it came from.
has() {
	case $1 in
	libsqlite3-dev) echo '#include <sqlite3ext.h>' | cc -E - ;;
	python3-pip) /usr/bin/python3 -c 'import pip, sqlite3, venv' ;;
	gunicorn) /usr/bin/python3 -c 'import gunicorn' ;;
	ruby-sqlite3) ruby -e 'require "sqlite3"' ;;
	bash-completion) test -f /usr/share/bash-completion/bash_completion ;;
	nodejs) command -v node ;;
	qemu-user) command -v qemu-aarch64 ;;
	gcc-aarch64-linux-gnu) command -v aarch64-linux-gnu-gcc ;;
	libc6-dev-arm64-cross) test -f /usr/aarch64-linux-gnu/include/stdio.h ;;
	*) command -v "$1" || dpkg-query -W -f '${Status}' "$1" | grep -q 'ok installed' ;;
	esac >/dev/null 2>&1
}

absent() {
	for package; do has "$package" || echo "$package"; done
}

# quietly shows a command's output only if it fails.
quietly() {
	local output
	output=$("$@" 2>&1) || { echo "$output" >&2; return 1; }
}

# from_debian leaves it to the caller to see what is still absent afterwards.
from_debian() {
	local wanted apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq)
	mapfile -t wanted < <(absent "$@")
	if [ ${#wanted[@]} = 0 ] || ! has apt-get; then return; fi
	[ "$(id -u)" = 0 ] || apt=(sudo "${apt[@]}")
	echo "installing ${wanted[*]}"
	quietly "${apt[@]}" update || true
	quietly "${apt[@]}" install -y --no-install-recommends "${wanted[@]}" || true
}

require() {
	local missing
	missing=$(absent "$@" | xargs)
	[ -z "$missing" ] || { echo "install $missing, and run this again" >&2; exit 1; }
}

# from_conda_forge NAME SPEC... installs packages in the environment $tools/NAME, once for each list.
from_conda_forge() {
	local prefix="$tools/$1"
	shift
	if [ "$(cat "$prefix/.specs" 2>/dev/null)" = "$*" ]; then return; fi
	require micromamba
	echo "installing $*"
	quietly micromamba create -q -y -p "$prefix" --override-channels -c conda-forge "$@"
	echo "$*" >"$prefix/.specs"
}

# from_npm NAME SPEC... installs packages under $tools/NAME, once for each list.
from_npm() {
	local prefix="$tools/$1"
	shift
	if [ "$(cat "$prefix/.specs" 2>/dev/null)" = "$*" ]; then return; fi
	require npm
	echo "installing $*"
	mkdir -p "$prefix"
	quietly npm install --prefix "$prefix" --ignore-scripts --no-audit --no-fund --no-package-lock --save-exact "$@" &&
		echo "$*" >"$prefix/.specs"
}

# unpack_from_debian PATH PACKAGE... puts one program in .tools, from the first package that exists.
# It is for a package whose installation would start a server. It uses a private copy of the package lists.
unpack_from_debian() (
	path=$1 program=$(basename "$1")
	shift
	mkdir -p "$tools"
	if [ -x "$tools/$program" ]; then return; fi
	if installed=$(command -v "$program"); then
		ln -sf "$installed" "$tools/$program"
		return
	fi
	has apt-get || require "$program"
	scratch=$(mktemp -d)
	trap 'rm -rf "$scratch"' EXIT
	cd "$scratch" || exit
	mkdir -p lists/partial cache
	apt=(apt-get -qq -o "Dir::State::Lists=$scratch/lists" -o "Dir::Cache=$scratch/cache")
	echo "installing $program"
	quietly "${apt[@]}" update
	for package; do
		if "${apt[@]}" download "$package" 2>/dev/null; then break; fi
	done
	dpkg-deb -x ./*.deb tree
	mv "tree/$path" "$tools/$program"
)
