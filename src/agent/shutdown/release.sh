#!/bin/sh
# Written by the loopnas agent. At a shutdown, systemd runs it after the kubelet has stopped and before the network
# goes. It ends the containers that have volumes, unmounts those, and releases their images. It must do without the
# agent, whose own container may have been stopped by then.
[ "$(systemctl is-system-running)" = stopping ] || exit 0

run_dir=$1
GRACE_SECONDS=20

# A text field of an attachment's record. No name on a share has a character that JSON escapes.
field() { sed -n "s/.*$2\":\"\([^\"]*\)\".*/\1/p" "$1"; }
alternatives() { sort -u | paste -sd'|' | sed 's/^$/^$/'; }

devices=$(cat "$run_dir"/attachments/*.json 2>/dev/null | grep -oE '"name":"(loop|dm-)[0-9]+"' | cut -d'"' -f4 |
  while read -r name; do
    # A name that is on record may belong to another device by now.
    grep -qs '^loopnas-' "/sys/block/$name/dm/name" && echo "$name"
  done | alternatives)
shares=$(grep -F " $run_dir/shares/" /proc/self/mountinfo | cut -d' ' -f3 | alternatives)
# The lines of mountinfo for a filesystem on one of our devices, for such a device itself, and for a folder of a share.
ours=" /dev/($devices) |^[^ ]+ [^ ]+ [^ ]+ /($devices) |^[^ ]+ [^ ]+ ($shares) "

targets() {
  grep -E "$ours" /proc/self/mountinfo | grep -vF " $run_dir/shares/" | cut -d' ' -f5 | sort -r |
    sed 's/\\/\\0/g' | while read -r path; do printf '%b\n' "$path"; done
}

# A raw block volume is no mount in its containers, so they are found by their pod's cgroup.
pods=$(targets | grep -oE '/(pods|publish/[^/]+)/[0-9a-f-]{36}' | sed 's|.*/|pod|; s/-/./g' | alternatives)

# The host's own services see the mounts too, and lose them with the host. The controller's mounts are in no table.
users() {
  {
    grep -lsE "$pods" /proc/[0-9]*/cgroup
    {
      grep -lsE "$ours" /proc/[0-9]*/mountinfo
      grep -lsa '/usr/local/bin/loopnas' /proc/[0-9]*/cmdline
    } | while read -r file; do
      [ -e "${file%/*}/ns/pid" ] && [ ! "${file%/*}/ns/pid" -ef /proc/1/ns/pid ] && echo "$file"
    done
  } | cut -d/ -f3 | sort -u
}

# As the kubelet does, this leaves it to a container's first process to stop the others.
leaders() {
  all=$(users)
  for pid in $all; do
    parent=$(sed -n 's/^PPid:\s*//p' "/proc/$pid/status")
    echo "$all" | grep -qx "$parent" || echo "$pid"
  done
}

wait_for() {
  end=$(($(date +%s) + $1))
  shift
  until "$@"; do
    [ "$(date +%s)" -lt "$end" ] || return 1
    sleep 0.2
  done
}
no_users() { [ -z "$(users)" ]; }
labels() { cat /sys/block/dm-*/dm/name 2>/dev/null | grep "^loopnas-$1"; }

leaders | xargs -r kill -s TERM
wait_for "$GRACE_SECONDS" no_users
# No agent is left to reset a latch, and I/O that one holds would never end.
for label in $(labels '[0-9a-f]*\(-reads\)\?$'); do dmsetup message "$label" 0 fail_if_no_path; done
users | xargs -r kill -s KILL
wait_for 10 no_users

targets | while read -r path; do
  # The kubelet puts a loop device of its own on a raw block volume.
  grep -lsxF "$path" /sys/block/loop*/loop/backing_file | cut -d/ -f4 | xargs -rI{} losetup -d /dev/{}
  umount "$path"
done

is_detached() { [ ! -e "/sys/block/$1/loop" ] || [ "$(cat "/sys/block/$1/diskseq")" != "$2" ]; }
for record in "$run_dir"/attachments/*.json; do
  [ -e "$record" ] || continue
  holder=$(field "$record" '"holderId')
  # A filesystem's devices have gone with it. Those of a raw block volume are left.
  for label in $(labels "$holder"); do dmsetup remove --deferred --noudevsync "$label"; done
  loop=$(field "$record" '"loop":{"name')
  # The marker may go only once the image is closed for good. If it stays, the next node takes the volume over.
  [ -n "$loop" ] && wait_for 10 is_detached "$loop" "$(field "$record" '"sequence')" &&
    rm -f "$run_dir/shares/$(field "$record" '"shareKey')/$(field "$record" '"subDir')"/hold-*-"$holder"-*.lock
done
exit 0
