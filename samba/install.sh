#!/bin/sh
# Gives a Debian machine or container a share for loopnas. It is safe to run again.
#
#   sudo sh install.sh [FOLDER]
#
# FOLDER holds the volumes; the default is /srv/loopnas. The login is SMB_USER (default: loopnas)
# with the password in SMB_PASSWORD or in the file SMB_PASSWORD_FILE; without either, it asks.
# An smb.conf that is already there keeps all its settings, and gains one include line.
set -eu

here=$(cd "$(dirname "$0")" && pwd)
main_conf=/etc/samba/smb.conf
share_conf=/etc/samba/loopnas.conf
share_dir=${1:-/srv/loopnas}

fail() {
  echo "install.sh: $1" >&2
  exit 1
}

check_input() {
  [ "$(id -u)" = 0 ] || fail 'run this as root'
  case $share_dir in
    /?*) ;;
    *) fail "expected an absolute path below / for the share's folder, got '$share_dir'" ;;
  esac
  if [ -e "$main_conf" ] && ! is_included && grep -qi '^[[:space:]]*\[loopnas\]' "$main_conf"; then
    fail "$main_conf has a [loopnas] share already; compare it with $here/smb.conf"
  fi
}

is_included() {
  grep -qxF "include = $share_conf" "$main_conf"
}

write_config() {
  mkdir -p /etc/samba
  if [ ! -e "$share_conf" ]; then
    SHARE_DIR=$share_dir awk '
      /^\[loopnas\]/ { in_share = 1 }
      /^ *path = / { $0 = "    path = " ENVIRON["SHARE_DIR"] }
      in_share
    ' "$here/smb.conf" >"$share_conf"
  fi
  [ -e "$main_conf" ] || sed '/^\[loopnas\]/,$d' "$here/smb.conf" >"$main_conf"
  is_included || printf '\ninclude = %s\n' "$share_conf" >>"$main_conf"
}

install_samba() {
  command -v smbd >/dev/null && return
  apt-get update
  # The package would offer to replace the smb.conf that is in place by now.
  DEBIAN_FRONTEND=noninteractive UCF_FORCE_CONFFOLD=1 apt-get install --yes --no-install-recommends samba
}

make_folder() {
  getent group loopnas >/dev/null || groupadd --system loopnas
  getent passwd loopnas >/dev/null ||
    useradd --system --gid loopnas --home-dir /nonexistent --shell /usr/sbin/nologin loopnas
  # On a second run the folder is whichever one the first run, or its owner since, has set.
  configured=$(testparm --suppress-prompt --section-name=loopnas --parameter-name=path 2>/dev/null)
  [ "$configured" = "$share_dir" ] || echo "Keeping the folder $configured, which $share_conf names."
  if [ -z "$(ls -A "$configured" 2>/dev/null)" ]; then
    install -d -o loopnas -g loopnas -m 0770 "$configured"
  elif ! runuser -u loopnas -- test -w "$configured"; then
    fail "$configured has files in it, and the user loopnas cannot write there; chown it, or change $share_conf"
  fi
}

start_samba() {
  if [ -d /run/systemd/system ]; then
    systemctl enable smbd
    # A reload keeps the connections to the server's other shares.
    systemctl reload-or-restart smbd
  else
    echo 'No systemd here. Start the server with: smbd'
  fi
}

check_input
write_config
install_samba
make_folder
# The Dockerfile sets the login when the container starts, so that no image holds a password.
[ -n "${SMB_SKIP_LOGIN:-}" ] || sh "$here/set-login.sh"
start_samba
testparm --suppress-prompt --parameter-name='socket options' 2>/dev/null | grep -q TCP_KEEPIDLE ||
  echo "Add the 'socket options' line of $here/smb.conf to $main_conf, or a dead node can keep a volume for two hours."
echo "The share is //$(uname -n)/loopnas"
