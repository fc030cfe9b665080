"""Explaining the signalling in a capture, with the codecs that the daemon itself uses."""
