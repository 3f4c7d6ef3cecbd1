"""The PyTorch back end: the algorithm as short pure functions that run on any device.

All steps work in units where power = noise = 1, on tensors with any leading axes. None reads a
value back to the host, and the operators that they launch do not depend on the data.

A branch's distortion is carried as its *odds* η/(1 − η), the form in which it enters every
update. Odds of 0 mark a branch that has dropped out.
"""
