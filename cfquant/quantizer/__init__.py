"""The Lloyd–Max quantizer."""
