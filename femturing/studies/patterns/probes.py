"""Follow one species through a run, in bounded memory and whatever snapshots are stored."""

import numpy as np

from femturing.core.arrays import Floats
from femturing.core.parallel import from_root
from femturing.fem.space import Space
from femturing.solvers.time.checkpoint import Checkpoint, Stateful
from femturing.studies.patterns.motion import Motion, Record, judge

PROBES = 512
MOST_SAMPLES = 2048
SMOOTH = 0.97  # of the probes' path: what every fourth sample must keep to allow thinning
RESTART = 1.5  # the average over time covers the last third of the run, or somewhat more


class Probes(Stateful):
    """Keeps the values at a few nodes, the same on any number of ranks, and a running average.

    Every rank makes every call.
    """

    def __init__(self, space: Space) -> None:
        self._comm = space.comm
        chosen = np.random.default_rng(0).choice(space.size, min(PROBES, space.size), replace=False)
        self._probes = np.flatnonzero(np.isin(space.ids, chosen))
        self._probe_ids = space.ids[self._probes]
        self._rows: list[Floats] = []  # the time, deviation and size, then this rank's probes
        self._calls, self._stride, self._peak = 0, 1, 0.0
        self._t = self._older_start = self._newer_start = 0.0
        self._older, self._newer = np.zeros(space.owned), np.zeros(space.owned)

    def sample(self, t: float, field: Floats, deviation: float, size: float) -> None:
        """Take the owned values after a step, with the whole field's deviation and largest size."""
        if not self._rows:
            self._t = self._older_start = self._newer_start = t
        if t > RESTART * self._newer_start and self._t > self._newer_start:
            self._older, self._newer = self._newer, np.zeros_like(self._newer)
            self._older_start, self._newer_start = self._newer_start, self._t
        self._newer += (t - self._t) * field
        self._t, self._peak = t, max(self._peak, size)
        # The last row is always the present; it stays only if its turn had come.
        if (self._calls - 1) % self._stride:
            self._rows.pop()
        self._rows.append(np.concatenate([[t, deviation, size], field[self._probes]]))
        self._calls += 1
        if len(self._rows) > MOST_SAMPLES:
            self._make_room()

    def average(self) -> Floats:
        """The owned values' recent average over time."""
        return (self._older + self._newer) / (self._t - self._older_start or 1.0)

    def motion(self) -> Motion | None:
        """None before the first step."""
        if len(self._rows) < 2:
            return None
        table = np.array(self._rows)
        parts = self._comm.gather(table[:, 3:])
        times, deviations, sizes = table[:, :3].T
        return from_root(
            self._comm,
            lambda: judge(Record(times, deviations, sizes, np.hstack(parts or []), self._peak)),
        )

    def state_dict(self) -> Checkpoint:
        """The stored samples have the probes in the order of their nodes' numbers."""
        own = {
            "calls": self._calls,
            "stride": self._stride,
            "peak": self._peak,
            "t": self._t,
            "older_start": self._older_start,
            "newer_start": self._newer_start,
        }
        table = np.array(self._rows)
        probes = np.hstack(self._comm.allgather(table[:, 3:]))
        table = np.hstack([table[:, :3], probes[:, np.argsort(self._all_ids())]])
        sums = {"watch older": self._older, "watch newer": self._newer}
        return Checkpoint({"watch": own}, {"watch": table}, sums)

    def load_state_dict(self, saved: Checkpoint) -> None:
        own = saved.values["watch"]
        self._calls, self._stride, self._peak = own["calls"], own["stride"], own["peak"]
        self._t = own["t"]
        self._older_start, self._newer_start = own["older_start"], own["newer_start"]
        self._older[:], self._newer[:] = saved.fields["watch older"], saved.fields["watch newer"]
        mine = 3 + np.searchsorted(np.sort(self._all_ids()), self._probe_ids)
        self._rows = [row[np.r_[:3, mine]] for row in saved.tables["watch"]]

    def _all_ids(self) -> np.ndarray:
        return np.concatenate(self._comm.allgather(self._probe_ids))

    def _make_room(self) -> None:
        """Halve the samples: by thinning if they are dense, else by forgetting the older ones."""
        recent = np.array(self._rows[MOST_SAMPLES // 2 :])[:, 3:]
        paths = [np.abs(np.diff(recent[::step], axis=0)).sum() for step in (1, 4)]
        whole, thinned = self._comm.allreduce(np.array(paths))
        if thinned >= SMOOTH * whole and self._rows[MOST_SAMPLES // 2][0] > self._t / 2:
            self._rows, self._stride = self._rows[::2], 2 * self._stride
        else:
            self._rows = self._rows[MOST_SAMPLES // 2 :]
            if thinned < SMOOTH**4 * whole:
                self._stride = max(self._stride // 2, 1)
        self._calls = 1
