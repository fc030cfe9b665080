"""`lsrd modem`: a satellite network in one process, for routers with the `remote` backend."""
