"""The `lsrd` command."""
