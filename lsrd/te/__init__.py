"""Traffic engineering: the database of links, and paths through it."""
