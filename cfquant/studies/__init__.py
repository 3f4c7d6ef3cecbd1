"""Running methods on many channels, and the statistics and figures of their results."""
