"""LDP (RFC 5036), without I/O. Start at `speaker`."""
