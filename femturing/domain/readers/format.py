"""What a kind of domain file must provide."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from femturing.domain.mesh_data import MeshData
from femturing.domain.sizing import Sizing


class Format(NamedTuple):
    name: str
    recognises: Callable[[Path, bytes], bool]
    """Given the path and the file's first bytes."""
    read: Callable[[Path, Sizing], MeshData]
    """Runs on rank 0. `read_grid` puts the file's name in front of its InputErrors."""
    is_meshed: bool
    takes_degrees: bool = False
