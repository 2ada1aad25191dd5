#!/bin/sh
# Runs every tier, and passes its arguments on to vitest. A tier that fails does not keep the others from running.
set -u
cd "$(dirname "$0")/.."
failed=

# Each step starts with no lab, since an idle one still costs processor time, and an old one brings its volumes along.
step() {
  echo "== $1, after $(($(date +%s) - started)) s"
  options=$1
  shift
  npm run -s lab -- down
  # shellcheck disable=SC2086
  npm run -s test:tiers -- $options "$@" || failed="$failed
  $options"
}

started=$(date +%s)
step '--project=unit --project=package --project=native --project=kernel --project=soak' "$@"
step '--project=admin --project=cluster --project=enforcing --maxWorkers=3' "$@"
# Two emulated nodes fill two cores.
step '--project=stock-kernel --project=stock-cluster --maxWorkers=1' "$@"
npm run -s lab -- down
echo "== done after $(($(date +%s) - started)) s"
[ -z "$failed" ] || { echo "These failed:$failed" >&2; exit 1; }
