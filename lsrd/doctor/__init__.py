"""What this host lacks for lsrd, and the remedies."""
