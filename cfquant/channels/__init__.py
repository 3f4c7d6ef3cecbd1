"""Where channels come from: scenarios, fading, series and their prediction, and Sionna."""
