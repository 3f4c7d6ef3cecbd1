"""The vector layer."""
