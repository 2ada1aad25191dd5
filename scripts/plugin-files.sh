#!/bin/sh
# Makes the kubectl plugin's archive, and the manifest with which krew installs it from a GitHub release.
set -eu
plugin=${1:?usage: plugin-files.sh PLUGIN REPOSITORY_URL VERSION FOLDER}
home=${2:?give the address of the repository after the plugin}
version=${3:?give the version after the address}
out=${4:?give the folder after the version}

copy=$(mktemp -d)
trap 'rm -r "$copy"' EXIT
install -m 755 "$plugin" "$copy/kubectl-loopnas"
cp "$(dirname "$0")/../LICENSE" "$copy"
mkdir -p "$out"
archive=kubectl-loopnas-$version.tar.gz
tar -czf "$out/$archive" -C "$copy" kubectl-loopnas LICENSE

cat >"$out/loopnas.yaml" <<MANIFEST
apiVersion: krew.googlecontainertools.github.com/v1alpha2
kind: Plugin
metadata:
  name: loopnas
spec:
  version: v$version
  homepage: $home
  shortDescription: See and manage the volumes of loopnas
  description: Shows the status of loopnas, opens its page, and runs its commands for snapshots, backups and moves.
  caveats: It needs Node 20.19 or later on the PATH.
  platforms:
    - selector:
        matchExpressions:
          - { key: os, operator: In, values: [darwin, linux] }
      uri: $home/releases/download/v$version/$archive
      sha256: '$(sha256sum <"$out/$archive" | cut -d' ' -f1)'
      bin: kubectl-loopnas
MANIFEST
