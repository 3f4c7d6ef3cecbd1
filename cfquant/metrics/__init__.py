"""What users get from a precoder: the real SE, the smooth one, and any other measure of it."""
