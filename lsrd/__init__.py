"""An MPLS router for satellite terminals and hubs.

The public Python API is `lsrd.sisap`, `lsrd.client` and `lsrd.conformance`. Every other module may
change between releases.
"""
