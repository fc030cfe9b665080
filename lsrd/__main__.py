"""`python -m lsrd`."""

from lsrd.cli.entry import main

main()
