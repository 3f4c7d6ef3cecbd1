"""Where channels come from: simulated networks, tables of gains, pools of users, and Sionna."""
