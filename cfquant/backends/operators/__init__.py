"""The operators, which make the back ends work under autograd, `torch.compile` and `torch.func`."""
