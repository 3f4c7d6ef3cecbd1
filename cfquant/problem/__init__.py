"""What is to be solved: the options and their checks, units, objectives and the SINR."""
