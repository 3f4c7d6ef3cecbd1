"""The back ends as PyTorch operators, for autograd, `torch.compile` and `torch.func`."""
