#!/usr/bin/env bash
# Installs the frameworks that this suite deploys. better-sqlite3 comes from `make hosts`.
set -euo pipefail

# shellcheck source=test/packages.bash
source "$(dirname "$0")/../../packages.bash"

packages=(ruby rake ruby-sqlite3 ruby-railties ruby-activerecord puma php-fpm php-sqlite3 php-laravel-framework)
from_debian "${packages[@]}"
require "${packages[@]}"
unpack_from_debian usr/sbin/nginx nginx
# Debian's Django is too old for transaction_mode.
from_conda_forge django django=6.0 gunicorn=25 python=3.13
from_npm knex knex@3.3.0
