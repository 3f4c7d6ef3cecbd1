"""Training any network with Lightning. `cfquant train` is built on these two classes."""

from cfquant.training.data import Channels
from cfquant.training.learner import Learner

__all__ = ["Channels", "Learner"]
