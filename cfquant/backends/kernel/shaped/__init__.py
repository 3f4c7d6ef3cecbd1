"""The shaped model's forward pass for a CPU, in double precision, with files as in the reference.

Read `workspace` and `loop` first. All systems are solved in the space of the rows, so the time is
linear in the number of APs. In the rounds, lanes run across streams. A pass takes one stream at a
time over only its live branches, with lanes across the rows and then across the beam.
"""
