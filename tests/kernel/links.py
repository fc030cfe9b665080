"""Links other than plain veth, for `row`. Each runs over a veth pair named `under`."""


def gre(lab, left, right):
    near, far = lab.link(left, "under", right, "under")
    for node, name, local, remote in (left, "east", near, far), (right, "west", far, near):
        node.ip(f"link add {name} type gre local {local} remote {remote} ttl 255")
    return _address(lab, left, right)


def vlan(lab, left, right):
    lab.link(left, "under", right, "under")
    for node, name in (left, "east"), (right, "west"):
        node.ip(f"link add {name} link under type vlan id 7")
    return _address(lab, left, right)


def wireguard(lab, left, right):
    near, far = lab.link(left, "under", right, "under")
    keys = {node: node.run("wg", "genkey") for node in (left, right)}
    for node, name, peer, endpoint in (left, "east", right, far), (right, "west", left, near):
        file = node.folder / "wireguard.conf"
        file.write_text(
            f"[Interface]\nPrivateKey = {keys[node]}ListenPort = 51820\n"
            f"[Peer]\nPublicKey = {node.run('wg', 'pubkey', stdin=keys[peer])}"
            f"Endpoint = {endpoint}:51820\nAllowedIPs = 0.0.0.0/0\n"
        )
        node.ip(f"link add {name} type wireguard")
        node.run("wg", "setconf", name, file)
    return _address(lab, left, right)


def _address(lab, left, right):
    addresses = lab.next_subnet()
    for node, name, address in zip((left, right), ("east", "west"), addresses, strict=True):
        node.ip(f"address add {address}/24 dev {name}", f"link set {name} multicast on up")
    return addresses
