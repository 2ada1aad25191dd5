# Runs in the chroot of one mount, with no loopnas process behind it. Given the number and description of a key that
# the kernel asks for, it fills that with a ticket. Given none, it only gets a ticket, and says why if it cannot.
export PATH=/bin LD_LIBRARY_PATH=/lib LC_ALL=C KRB5_CONFIG=/etc/krb5.conf KRB5CCNAME=FILE:/tickets/cache
request=${1-} description=${2-}
{ read -r uid; read -r principal; read -r server; } </login

REFUSED=1 AWAY=2
EAGAIN=11 EACCES=13
# A server ends a session with its ticket, by a clock that may be this far ahead of ours.
MARGIN=300
# A kernel thread waits for this script, and nothing can interrupt it.
PATIENCE=60

as_user() {
  timeout 15 chroot "--userspec=+$uid:+$uid" --groups= / "$@"
}

# Runs a Kerberos program. Whatever is not plainly a refusal may pass, and so must not stop a volume.
ask() {
  said=$(as_user "$@" 2>&1) && return 0
  [ $? = 124 ] && said='timed out'
  printf '%s\n' "$said" >&2
  case $said in
    *'not found'* | *'Preauthentication failed'* | *incorrect* | *'no suitable keys'* | *'Decrypt integrity'* | \
      *revoked* | *expired* | *'Cannot read password'*) return $REFUSED ;;
    *) return $AWAY ;;
  esac
}

has_lasting_ticket() {
  as_user klist 2>&1 | while read -r _ _ day time service; do
    case $service in "cifs/$server@"*) [ $(($(date -d "$day $time" +%s) - $(date +%s))) -gt $MARGIN ] && echo yes ;; esac
  done | read -r _
}

# All mounts with one key share its file of refusals, so that together they do not lock the account.
try_key() (
  refusals=/refusals/${1##*.}
  exec 3<"$refusals"
  flock --wait 20 3 || exit $AWAY
  read -r next_try <&3
  [ -n "$request" ] && [ "$(date +%s)" -lt "${next_try:-0}" ] && exit $REFUSED
  case $1 in
    *.keytab.*) ask kinit -k -t "FILE:$1" "$principal" ;;
    *) ask kinit "$principal" <"$1" ;;
  esac
  status=$?
  # Windows forgets failed logins 10 minutes after the last.
  [ -n "$next_try" ] && pause=660 || pause=60
  case $status in
    0) : >"$refusals" ;;
    $REFUSED) echo $(($(date +%s) + pause)) >"$refusals" ;;
  esac
  exit $status
)

# The oldest key comes first, since a Secret may have a new one before the KDC does.
log_in() {
  outdated=
  for key in /keys/*; do
    [ -f "$key" ] || continue
    try_key "$key"
    case $? in
      0) rm -f $outdated; return 0 ;;
      $AWAY) return $AWAY ;;
    esac
    outdated="$outdated $key"
  done
  [ -z "$outdated" ]
}

get_ticket() {
  has_lasting_ticket && return 0
  log_in
  login_status=$?
  [ $login_status != 0 ] && [ -z "$request" ] && return $login_status
  # If the login failed, the last ticket may still do.
  ask kvno -q -S cifs "$server" && return 0
  return $((login_status ? login_status : $?))
}

# cifs.upcall would enter the namespaces of whichever process met the reconnect. This /proc shows it none, and only
# that the process has the host's uids.
hand_over() {
  pid=${description##*;pid=}
  caller=/proc/$(printf %d "${pid%%;*}")
  mkdir -p "$caller"
  for map in uid_map gid_map; do echo 0 0 4294967295 >"$caller/$map"; done
  timeout 15 cifs.upcall --no-env-probe "$request"
  status=$?
  rm -r "$caller"
  return $status
}

if [ -z "$request" ]; then
  get_ticket
  exit
fi

# The two errors are those of a server that refuses a password, and of a connection that broke.
failures=0 give_up=$(($(date +%s) + PATIENCE))
while :; do
  get_ticket
  case $? in
    0)
      hand_over && exit
      # The ticket may have expired just then.
      [ $((failures += 1)) -lt 3 ] || exit 1
      ;;
    $REFUSED) exec keyctl reject "$request" 1 $EACCES 0 ;;
  esac
  [ "$(date +%s)" -lt $give_up ] || exec keyctl reject "$request" 1 $EAGAIN 0
  sleep 2
done
