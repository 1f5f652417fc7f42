#!/usr/bin/env bash
# Installs the application servers that this suite loads walrust into.
set -euo pipefail

# shellcheck source=test/packages.bash
source "$(dirname "$0")/../../packages.bash"

packages=(php-fpm php-sqlite3 gunicorn python3-django ruby ruby-sqlite3 puma)
from_debian "${packages[@]}"
require "${packages[@]}"
# node:sqlite loads extensions from Node 22.13 on, and Debian's Node is older.
from_conda_forge node-24 nodejs=24
