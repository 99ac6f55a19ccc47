"""What a run must remember in order to go on in another process."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass
class Memory:
    """Each part of a run names its state once, in a `persist` method that both saves and restores.

    The names, less their leading underscore, are part of the checkpoint format.
    """

    restoring: bool = False
    values: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By part and name: numbers, and short lists of them. The same on all ranks."""
    tables: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    """Larger arrays, also the same on all ranks."""
    fields: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    """Arrays with a row for each of this rank's nodes."""

    def attributes(self, part: str, owner: object, *names: str) -> None:
        values = self.values.setdefault(part, {})
        for name in names:
            if self.restoring:
                setattr(owner, name, values[name.lstrip("_")])
            else:
                values[name.lstrip("_")] = getattr(owner, name)

    def nodal(self, name: str, array: NDArray[np.float64]) -> None:
        """Restored in place."""
        if self.restoring:
            array[:] = self.fields.pop(name)
        else:
            self.fields[name] = array
