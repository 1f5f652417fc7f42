#!/usr/bin/env bash
# Usage: start.sh MIGRATE SERVER...
# Runs the command MIGRATE, and then each SERVER command behind walrust proxy.
# If any of those ends, or on SIGTERM, it stops them all.
set -u
: "${DATABASE_PATH:?}" "${PROXY_LISTEN:?}"
stopped=false
trap 'stopped=true' TERM INT

stop() {
	kill "$@" 2>/dev/null
	wait "$@"
}

bash -c "exec $1" &
if ! wait $! || $stopped; then
	stop $!
	exit 1
fi

servers=()
for server in "${@:2}"; do
	bash -c "exec $server" &
	servers+=($!)
done
walrust proxy --http "$PROXY_LISTEN" --target http://127.0.0.1:3000 "$DATABASE_PATH" &
$stopped || wait -n

# The proxy goes first, so that its requests finish.
stop $!
stop "${servers[@]}"
$stopped
