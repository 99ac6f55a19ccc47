"""What watches a run between its steps, and what it is shown."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from femturing.core.files import PathLike
from femturing.fem.problem import Problem
from femturing.fem.resolution import Discretisation, finer
from femturing.fem.space import Space
from femturing.solvers.time.checkpoint import Checkpoint, Stateful
from femturing.solvers.time.stepper import Stepper
from femturing.studies.run.recorder import Outcome, Recorder
from femturing.studies.run.settings import RunOptions, Settings

type Progress = Callable[[float, float | None], None]


class Stop(NamedTuple):
    status: str
    """One of "finished", "steady", "failed" and "interrupted"."""
    message: str = ""


class Monitor(Stateful):
    """Every hook is optional and collective, and all ranks must give the same answer.

    A hook that raises ComputationError while the run steps makes it end as "failed".
    """

    order: ClassVar[int] = 50
    """Monitors are called in this order: the records first, and the checkpoint last."""

    def __init__(self, run: "ActiveRun") -> None:
        self.run, self.stepper = run, run.stepper

    @classmethod
    def applies(cls, run: "ActiveRun") -> bool:
        return True

    def start(self) -> None:
        """At the first state. A resumed run calls `load_state_dict` instead."""

    def before_step(self) -> Stop | None:
        return None

    def next_stop(self, t: float) -> float:
        """A time after t that the next step must not pass."""
        return math.inf

    def after_step(self) -> Stop | None:
        return None

    def finish(self, outcome: Outcome) -> None:
        """Add to the outcome before it is stored, however the run ended."""


@dataclass
class Findings:
    """What the resolution check has found so far. Errors are shares of the pattern's deviation."""

    give_up_above: float = math.inf
    """A `local` error at which the run stops, so that a finer one can take its place."""
    local: float = 0.0
    """The largest error of any one state."""
    drift: float = 0.0
    """What the error in space has added up to, as the state moved."""
    pinning: float = 0.0
    """The part of that which is due to the drag of the cells, and is often overrated."""
    time_drift: float = 0.0
    steps_by_method: Counter[str] = field(default_factory=Counter)
    needs_monotone: bool = False
    """Whether a density starts at zero somewhere, beside which a high degree undershoots."""
    shortest_length: float = math.inf
    came_to_rest: bool = False

    @property
    def in_space(self) -> float:
        return self.local + self.drift

    def finer(self, space: Space, target: float, degree: int | None = None) -> Discretisation:
        """What should bring the error in space to `target`."""
        length, monotone = self.shortest_length, self.needs_monotone
        wanted = finer(space, self.in_space, target, degree, length, monotone)
        if wanted.degree == 1 < space.degree:
            # The same error of a state shifts a front further at degree 1.
            return finer(space, self.in_space, target / 2, degree, length, monotone)
        return wanted


@dataclass(frozen=True, kw_only=True)
class Controls:
    """How a run is stored and followed. Unlike its settings, these do not decide the solution."""

    out: PathLike | None = None
    overwrite: bool = False
    checkpoint_seconds: float = RunOptions.checkpoint_seconds
    progress: Progress | None = None
    monitors: Sequence[Callable[["ActiveRun"], Monitor]] = ()
    """For this run alone, beside those in monitors/."""
    findings: Findings = field(default_factory=Findings)
    began: float = field(default_factory=time.perf_counter)
    """The wall time from which the set-up is counted."""


@dataclass(eq=False)
class ActiveRun(Stateful):
    problem: Problem
    settings: Settings
    controls: Controls
    stepper: Stepper
    recorder: Recorder
    resources: ExitStack
    """What a monitor enters here is left once the run is stored."""
    monitors: list[Monitor] = field(default_factory=list)
    ready: float = 0.0
    """The wall time at which the set-up ended."""
    _earlier_seconds: dict[str, float] = field(default_factory=dict)

    def seconds(self) -> dict[str, float]:
        own = {"setup": self.ready - self.controls.began, "solve": time.perf_counter() - self.ready}
        return {name: spent + self._earlier_seconds.get(name, 0.0) for name, spent in own.items()}

    def state_dict(self) -> Checkpoint:
        own = {"seconds": self.seconds(), "checkpoint_seconds": self.controls.checkpoint_seconds}
        saved = Checkpoint({"driver": own})
        for part in (self.stepper, *self.monitors, self.recorder):
            saved |= part.state_dict()
        return saved

    def load_state_dict(self, saved: Checkpoint) -> None:
        """The end time may have changed since."""
        self._earlier_seconds = saved.values["driver"]["seconds"]
        for part in (self.stepper, self.recorder, *self.monitors):
            part.load_state_dict(saved)
