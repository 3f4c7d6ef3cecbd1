"""The command line. `options` defines it, and each command has a module with a `run`."""
