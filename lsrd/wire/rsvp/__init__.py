"""The RSVP-TE encoding (RFC 2205, RFC 2210, RFC 3209)."""
