"""An MPLS router for satellite terminals and hubs.

The public Python API is `lsrd.sisap`, `lsrd.client`, `lsrd.conformance` and `lsrd.layers`. Every
other module may change between releases.
"""
