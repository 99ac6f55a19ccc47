"""How many modes to compute."""

from collections.abc import Sequence
from math import inf

from femturing.core.errors import InputError
from femturing.core.parallel import from_root
from femturing.domain.sizing import memory_bytes
from femturing.fem.space import Space
from femturing.theory import Equilibrium

# When no count is given.
FEWEST_MODES = 12
MOST_MODES = 2000
MOST_VALUES = 100_000_000  # modes times nodes
SAMPLE_MODES = 100  # where the band holds more than that


def mode_count(
    asked: int | None,
    space: Space,
    size: int,
    equilibrium: Equilibrium,
    growing: Sequence[tuple[int, int]],
) -> tuple[int, tuple[str, ...]]:
    """How many of the `size` modes to compute, and what the user should know about that."""
    notes = []
    through = growing[-1][1] if growing else 0
    endless = bool(equilibrium.bands) and equilibrium.bands[-1][1] == inf
    if endless:
        notes.append(
            "The unstable band has no upper end, so the number of growing modes rises without "
            "limit as the mesh is refined."
        )
    if asked is not None:
        if asked > size:
            notes.append(f"This mesh has only {size} modes, not {asked}.")
        count = min(int(asked), size)
        _require_room(count, space)
        return count, tuple(notes)
    count = max(through + 1, FEWEST_MODES)
    if endless or count > min(MOST_MODES, max(MOST_VALUES // space.size, SAMPLE_MODES)):
        count = SAMPLE_MODES
    if count < through:
        notes.append(
            f"The unstable band reaches mode {through - 1}. All growing modes are counted, but "
            f"only the lowest {count} modes are computed. Use --count for more."
        )
    return min(count, size), tuple(notes)


def _require_room(count: int, space: Space) -> None:
    needed = 8 * count * space.size
    if needed > from_root(space.comm, memory_bytes) * space.comm.size / 2:
        raise InputError(
            f"{count} modes on {space.size} nodes need {needed / 1e9:.3g} GB, which is too much "
            "for this machine. Choose a smaller count or a coarser mesh."
        )
