"""The kernel's side: sockets and netlink."""
