#!/bin/sh
# Runs a command as root, which the lab needs. sudo would drop the PATH that has node and npm's tools.
set -eu
[ "$(id -u)" -ne 0 ] || exec "$@"
exec sudo --preserve-env env "PATH=$PATH:/usr/sbin:/sbin" "$@"
