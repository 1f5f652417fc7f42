#!/usr/bin/env bash
# Does a container runtime's work, as process 1 of new mount, PID, IPC and UTS namespaces.
#
#   container.sh SCRATCH LAYER:LAYER... rw|ro HOST UID:GID WORKDIR [SOURCE:TARGET]... -- [NAME=VALUE]... COMMAND...
#
# What the command writes outside its mounts ends up in SCRATCH/upper, which can serve as a layer.
set -euo pipefail

scratch=$1 layers=$2 mode=$3 host=$4 user=$5 workdir=$6
shift 6
root=$scratch/root

mkdir -m 755 "$scratch/upper" "$scratch/work" "$root"
mount -t overlay -o "lowerdir=$layers,upperdir=$scratch/upper,workdir=$scratch/work" overlay "$root"
mount -t proc proc "$root/proc"
mkdir -p "$root$workdir"
while [ "$1" != -- ]; do
	source=${1%%:*} target=$root${1#*:}
	if [ -d "$source" ]; then mkdir -p "$target"; else touch "$target"; fi
	mount --bind "$source" "$target"
	shift
done
shift
mount -o "remount,bind,$mode" "$root"
hostname "$host"

# A change of user clears the signal by which the container dies with its parent.
exec chroot "$root" setpriv --reuid "${user%:*}" --regid "${user#*:}" --clear-groups --no-new-privs --pdeathsig KILL \
	env -i -C "$workdir" PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$@"
