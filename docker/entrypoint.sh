#!/bin/sh
# The image's entry point: `mixid`, but `run` is followed by `mixid release`, as under systemd.
# The exit status is the daemon's.

[ "$1" = run ] || exec mixid "$@"
shift
for argument; do
    case $argument in -h | --help) exec mixid run "$@" ;; esac
done

# A shell runs a trap only while it waits with `wait`, so the daemon is a background job.
daemon= told_to_stop= interrupted=
trap 'told_to_stop=1 interrupted=1; [ -z "$daemon" ] || kill "$daemon" 2>/dev/null' TERM INT HUP QUIT
mixid run "$@" &
daemon=$!
[ -z "$told_to_stop" ] || kill "$daemon"
while
    interrupted=
    wait "$daemon"
    status=$?
    [ -n "$interrupted" ] && [ "$status" -gt 128 ]
do :; done

# The release inherits this, so no further signal cuts it short.
trap '' TERM INT HUP QUIT
mixid release "$@"
exit "$status"
