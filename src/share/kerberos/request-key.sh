# Written by loopnas. The kernel asks for each Kerberos ticket of an SMB mount here, by way of loopnas.conf.
# Both files can be removed once no loopnas volume on this host uses Kerberos.
key=$1 description=$2

uid=${description#*;creduid=}
uid=${uid%%;*}
case $uid in
  *[!0-9a-fx]* | '') ;;
  *)
    root=/run/loopnas-kerberos/mounts/$uid
    [ -d "$root" ] &&
      exec "$root/bin/loader" --library-path "$root/lib" "$root/bin/chroot" "$root" /bin/sh /upcall.sh "$@"
    ;;
esac

# The mount is not one of loopnas, so the request goes where the host's own rule would have sent it.
for rules in /etc/request-key.d/*.conf /etc/request-key.conf; do
  case $rules in */loopnas.conf) continue ;; esac
  [ -f "$rules" ] || continue
  while read -r operation type pattern _ command <&3; do
    [ "$operation $type" = 'create cifs.spnego' ] || continue
    case $description in $pattern) ;; *) continue ;; esac
    set -f --
    for word in $command; do
      case $word in %k) word=$key ;; %d) word=$description ;; esac
      set -- "$@" "$word"
    done
    exec "$@" 3<&-
  done 3<"$rules"
done
exit 1
