"""The LDP encoding (RFC 5036, section 3; RFC 5561)."""
