#!/bin/sh
# Lets SMB_USER (default: loopnas) use the share, with the password in SMB_PASSWORD or in the file
# SMB_PASSWORD_FILE. Without either, a user who has a password keeps it, and a new one is asked.
set -eu

user=${SMB_USER:-loopnas}
password=${SMB_PASSWORD:-}
[ -z "${SMB_PASSWORD_FILE:-}" ] || password=$(cat "$SMB_PASSWORD_FILE")

getent passwd "$user" >/dev/null ||
  useradd --system --gid loopnas --home-dir /nonexistent --shell /usr/sbin/nologin -- "$user"
usermod --append --groups loopnas -- "$user"

if [ -n "$password" ]; then
  # printf is built into the shell, so the password is in no process's arguments.
  printf '%s\n%s\n' "$password" "$password" | smbpasswd -s -a -- "$user"
elif pdbedit --user="$user" >/dev/null 2>&1; then
  echo "$user keeps the present password."
elif [ -t 0 ]; then
  smbpasswd -a -- "$user"
else
  echo "$user needs a password: set SMB_PASSWORD or SMB_PASSWORD_FILE." >&2
  exit 1
fi
