"""Training any network with Lightning: data, losses, recipes and validation."""

from cfquant.training.data import Channels
from cfquant.training.learner import Learner

__all__ = ["Channels", "Learner"]
