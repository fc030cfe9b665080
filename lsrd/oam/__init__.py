"""LSP ping and traceroute (RFC 8029), for IPv4 LSPs of LDP and RSVP-TE."""
