"""The PyTorch back end: the algorithm as short pure functions that run on any device.

Read `loop` first. Numbers in brackets are the paper's equations. All steps work at power = noise =
1, on tensors with any leading axes. None reads a value back to the host, and the operators that
they launch do not depend on the data.
"""
