"""The former name of `newton_refine`."""

from femturing.solvers.continuation.refine import newton_refine as polish

__all__ = ["polish"]
