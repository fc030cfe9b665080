"""Bytes to and from messages. Nothing here keeps state."""
