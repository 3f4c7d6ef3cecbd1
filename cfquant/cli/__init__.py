"""The commands. `options` declares their flags, and each has a module with a `run`."""
