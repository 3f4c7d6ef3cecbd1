"""What the users get from a precoder: the real SE, the smooth one and the hardening bound."""
