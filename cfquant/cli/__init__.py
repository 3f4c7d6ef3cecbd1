"""The commands: their options, and what they print. Each has a module with a `run`."""
