"""An MPLS router for satellite terminals and hubs.

The public Python API is `lsrd.sisap`. Every other module may change between releases.
"""
