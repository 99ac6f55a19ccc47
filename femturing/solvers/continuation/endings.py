"""The former home of `NEGATIVE`."""

from femturing.solvers.continuation.sizes import NEGATIVE

__all__ = ["NEGATIVE"]
