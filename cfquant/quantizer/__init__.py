"""The fronthaul's quantizer: its grids, their scale, and two models of its error."""
