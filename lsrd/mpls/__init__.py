"""Interfaces, routes, labels and the forwarding tables."""
