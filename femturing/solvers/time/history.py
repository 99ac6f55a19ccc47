"""The last few states of a run, and the polynomials through them."""

import math

import numpy as np

from femturing.core.arrays import Floats
from femturing.fem.system import State, aligned_zeros
from femturing.solvers.time.checkpoint import Checkpoint, Stateful


class History(Stateful):
    """A ring of at least two states. Weights are listed newest first, as `times` is."""

    def __init__(self, t: float, state: State) -> None:
        self._states = aligned_zeros(2, *state.shape)
        self._newest = -1
        self.times: list[float] = []
        self.add(t, state)

    def reserve(self, length: int) -> None:
        """Keep at least so many states. Call it before the first step."""
        if length > len(self._states):
            start = self.state()
            self._states = aligned_zeros(length, *start.shape)
            self._states[self._newest] = start

    def add(self, t: float, state: State) -> None:
        self._newest = (self._newest + 1) % len(self._states)
        self._states[self._newest] = state
        self.times = [t, *self.times][: len(self._states)]

    def state(self, age: int = 0) -> State:
        state: State = self._states[(self._newest - age) % len(self._states)]
        return state

    def combine(self, *rows: list[float]) -> Floats:
        """One weighted sum of the states for each row of weights."""
        length = len(self._states)
        weights = np.zeros((len(rows), length))
        for target, row in zip(weights, rows, strict=True):
            target[(self._newest - np.arange(len(row))) % length] = row
        sums = weights @ self._states.reshape(length, -1)
        return sums.reshape(len(rows), *self._states.shape[1:])

    def interpolate(self, t: float, degree: int) -> State:
        """The polynomial through the latest states, at t."""
        state: State = self.combine(value_weights(self.times[: degree + 1], t))[0]
        return state

    def state_dict(self) -> Checkpoint:
        states = {f"history {age}": self.state(age) for age in range(len(self.times))}
        return Checkpoint({"history": {"times": self.times}}, fields=states)

    def load_state_dict(self, saved: Checkpoint) -> None:
        self.times = saved.values["history"]["times"]
        for age in range(len(self.times)):
            self.state(age)[:] = saved.fields[f"history {age}"]


def value_weights(nodes: list[float], t: float) -> list[float]:
    """The Lagrange basis at t."""
    return [math.prod((t - b) / (a - b) for b in nodes if b != a) for a in nodes]


def derivative_weights(nodes: list[float], t: float) -> list[float]:
    """The derivative of the Lagrange basis at t, which is not a node."""
    return [
        value * sum(1 / (t - b) for b in nodes if b != a)
        for a, value in zip(nodes, value_weights(nodes, t), strict=True)
    ]
