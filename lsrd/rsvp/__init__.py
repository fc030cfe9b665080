"""RSVP-TE (RFC 2205, RFC 3209), without I/O. Start at `speaker`."""
