"""Every file that is read or written: users' channels, and `results` and other stored formats."""
