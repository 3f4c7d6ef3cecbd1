"""The fronthaul's quantizer: its codebooks, scale and rounding, and two models of its error."""
