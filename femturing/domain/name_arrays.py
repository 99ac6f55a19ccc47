"""Names in VTU and XDMF files: a cell array of zeros and ones for each, such as "region:refuge"."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import NDArray

from femturing.domain.blocks import Block

SEPARATOR = "\x1f"  # between the names of one cell


def name_arrays(blocks: Sequence[Block]) -> dict[str, list[NDArray[np.int32]]]:
    """For each name, an array for each block."""
    top, arrays = max(block.dim for block in blocks), {}
    for dim, name in dict.fromkeys((block.dim, name) for block in blocks for name in block.names):
        # Escaped as in a URL: meshio writes names into XML as they are.
        title = f"{'region' if dim == top else 'boundary'}:{quote(name, safe=' ')}"
        arrays[title] = [
            np.full(len(block.cells), block.dim == dim and name in block.names, dtype=np.int32)
            for block in blocks
        ]
    return arrays


def stored_names(arrays: Mapping[str, NDArray[Any]]) -> NDArray[Any] | None:
    """Each cell's names, joined by SEPARATOR, or None if no array is of this kind."""
    labels = None
    for title, values in arrays.items():
        kind, _, name = title.partition(":")
        if kind in ("region", "boundary") and name and np.isin(values, (0, 1)).all():
            labels = np.full(values.size, "", dtype=object) if labels is None else labels
            labels[values.ravel() == 1] += unquote(name) + SEPARATOR
    return labels
