"""Which filter some dynamics call for. The first order has three parts, and the second six."""

from types import ModuleType

from . import kalman
from .jit import Array
from .second_order import kalman as second_kalman
from .second_order.dynamics import PARTS


def order_of(dynamics: Array) -> int:
    """Return 1 or 2."""
    return 2 if dynamics.shape[-2] == PARTS else 1


def filter_of(dynamics: Array) -> ModuleType:
    """Return the module with ``loglik``, ``loglik_gradient``, ``innovations`` and their inverse."""
    return second_kalman if order_of(dynamics) == 2 else kalman
