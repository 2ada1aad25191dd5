#!/bin/sh
# Starts the container's server.
set -eu

sh "$(dirname "$0")/set-login.sh"
unset SMB_PASSWORD
# A fresh volume belongs to root. What is inside it is left alone.
chown loopnas:loopnas /srv/loopnas
exec smbd --foreground --no-process-group --debug-stdout
