"""What every other part builds on: options, records, checks, units and constants."""
