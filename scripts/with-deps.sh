#!/bin/sh
# Runs a command after installing the npm packages, so that one npm script is enough on a fresh clone.
set -eu
stamp=node_modules/.installed-lock
if ! cmp -s package-lock.json "$stamp"; then
  echo 'Installing npm packages' >&2
  npm ci --ignore-scripts </dev/null >&2
  cp package-lock.json "$stamp"
fi
exec "$@"
