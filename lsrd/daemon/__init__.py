"""Wiring: configuration, the event loop, the control socket and metrics."""
