"""What every protocol core stands on: time, effects, counters and units."""
