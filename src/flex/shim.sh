#!@SHELL@
# loopnas FlexVolume shim. The loopnas agent installs this file, and overwrites changes to it.
# It uses shell builtins only, and always exits 0: the kubelet logs the arguments of a call that
# does not, and they include the Secret.
# @SHELL_NOTE@

channel=@CHANNEL@
driver=@DRIVER@

no_agent='{"status":"Failure","message":"the loopnas agent is not running on this node, or it stopped during the call: see kubectl get pods -A -o wide -l app.kubernetes.io/name=loopnas"}'

case $1 in
  init)
    # The agent applies fsGroup itself; the kubelet would walk whole shares to do it.
    echo '{"status":"Success","capabilities":{"attach":false,"selinuxRelabel":@RELABEL@,"fsGroup":false,"supportsMetrics":true,"requiresFSResize":true}}'
    exit 0
    ;;
  mount | unmount | expandfs) ;;
  *)
    echo '{"status":"Not supported"}'
    exit 0
    ;;
esac

exec 2>/dev/null
umask 077

# The agent keeps spare slots, each with a FIFO whose writing end it holds. Creating the slot's
# call file claims it.
set -C
slot=
for candidate in "$channel"/slot-*; do
  if printf '%s\0' "$driver" "$@" >"$candidate/call"; then
    slot=$candidate
    break
  fi
done
set +C

if [ -n "$slot" ] && [ -p "$slot/reply" ]; then
  # With fd 3 open, neither open waits. Once it is closed, a dead agent reads as the end of the file.
  if command exec 3<>"$slot/reply" 4<"$slot/reply" 3>&-; then
    echo "${slot##*/}" 1<>"$channel/bell"
    # The arguments may hold a Secret, which any user of the node can read for as long as this shell has them.
    exec @SHELL@ -c 'IFS= read -r reply <&4 || { reply=$1; true >"$2"; }; printf "%s\n" "$reply"' \
      loopnas-shim "$no_agent" "$slot/call"
  fi
  true >"$slot/call"
fi
echo "$no_agent"
