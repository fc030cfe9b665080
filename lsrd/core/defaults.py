"""What the daemon and its clients must agree on."""

DEFAULT_SOCKET = "/run/lsrd/lsrd.sock"
