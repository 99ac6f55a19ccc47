"""What a run must keep in order to go on in another process."""

from dataclasses import dataclass, field
from typing import Any

from femturing.core.arrays import Floats


@dataclass
class Checkpoint:
    """The saved state of some parts of a run. `|` joins two, in order."""

    values: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By part and key: numbers, and short lists of them. The same on all ranks."""
    tables: dict[str, Floats] = field(default_factory=dict)
    """Larger arrays, also the same on all ranks."""
    fields: dict[str, Floats] = field(default_factory=dict)
    """Arrays with a row for each of this rank's nodes."""

    def __or__(self, other: "Checkpoint") -> "Checkpoint":
        return Checkpoint(
            self.values | other.values, self.tables | other.tables, self.fields | other.fields
        )


class Stateful:
    """A part of a run that may have something to save. Both methods are collective.

    The keys are the file format, so none may be renamed. Read a new one with `get` and a default,
    since older checkpoints lack it.
    """

    def state_dict(self) -> Checkpoint:
        return Checkpoint()

    def load_state_dict(self, saved: Checkpoint) -> None:
        """Take this part's own entries out of a whole run's checkpoint."""
