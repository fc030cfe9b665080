#!/bin/sh
# Two namespaces on one link, with FRR running in the second. As root: lab.sh up, or lab.sh down.
set -eu
run=/run/lsrd-lab

node() { # name, own number, the other's
    ip -n "$1" -batch - <<END
link set lo up
link set eth0 up
address add 198.19.0.$2/32 dev lo
address add 198.18.1.$2/24 dev eth0
route add 198.19.0.$3/32 via 198.18.1.$3
END
}

frr() {
    daemon=$1
    shift
    ip netns exec lab-frr "/usr/lib/frr/$daemon" --daemon -P 0 -i "$run/frr/$daemon.pid" \
        -z "$run/frr/zserv" --vty_socket "$run/frr" "$@"
}

case "${1:-}" in
up)
    [ -x /usr/lib/frr/ldpd ] || { echo "FRR is missing: apt install frr" >&2; exit 1; }
    [ ! -e /run/netns/lab-frr ] || { echo "The lab is up; run $0 down first." >&2; exit 1; }
    ip netns add lab-lsrd
    ip netns add lab-frr
    ip -n lab-lsrd link add eth0 type veth peer name eth0 netns lab-frr
    node lab-lsrd 1 2
    node lab-frr 2 1
    install -d -o frr -g frr "$run/frr"
    install -m 644 "$(dirname "$0")/frr.conf" "$run/frr/"
    frr zebra -f /dev/null
    frr ldpd -f "$run/frr/frr.conf" --ctl_socket "$run/frr"
    ;;
down)
    for name in lab-lsrd lab-frr; do
        ip netns pids $name | xargs -r kill 2>/dev/null || true  # Some end with their parent.
        ip netns del $name || true
    done
    rm -rf $run
    ;;
*)
    echo "usage: $0 up|down" >&2
    exit 2
    ;;
esac
