"""The last few states of a run, and the polynomials through them."""

import math

import numpy as np
from numpy.typing import NDArray

from femturing.fem.system import State, aligned_zeros
from femturing.solvers.time.memory import Memory


class History:
    """A ring of states. Weights are listed newest first, as `times` is."""

    def __init__(self, length: int, t: float, state: State) -> None:
        self._states = aligned_zeros(length, *state.shape)
        self._newest = -1
        self.times: list[float] = []
        self.add(t, state)

    def add(self, t: float, state: State) -> None:
        self._newest = (self._newest + 1) % len(self._states)
        self._states[self._newest] = state
        self.times = [t, *self.times][: len(self._states)]

    def state(self, age: int = 0) -> State:
        state: State = self._states[(self._newest - age) % len(self._states)]
        return state

    def persist(self, memory: Memory) -> None:
        memory.attributes("history", self, "times")
        for age in range(len(self.times)):
            memory.nodal(f"history {age}", self.state(age))

    def combine(self, *rows: list[float]) -> NDArray[np.float64]:
        """One weighted sum of the states for each row of weights."""
        length = len(self._states)
        weights = np.zeros((len(rows), length))
        for target, row in zip(weights, rows, strict=True):
            target[(self._newest - np.arange(len(row))) % length] = row
        sums = weights @ self._states.reshape(length, -1)
        return sums.reshape(len(rows), *self._states.shape[1:])


def value_weights(nodes: list[float], t: float) -> list[float]:
    """The Lagrange basis at t."""
    return [math.prod((t - b) / (a - b) for b in nodes if b != a) for a in nodes]


def slope_weights(nodes: list[float], t: float) -> list[float]:
    """The derivative of the Lagrange basis at t, which is not a node."""
    return [
        value * sum(1 / (t - b) for b in nodes if b != a)
        for a, value in zip(nodes, value_weights(nodes, t), strict=True)
    ]
