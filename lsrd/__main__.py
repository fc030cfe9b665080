"""`python -m lsrd`."""

from lsrd.cli.main import main

main()
