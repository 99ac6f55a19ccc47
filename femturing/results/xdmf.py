"""solution.xdmf: the index through which ParaView sees the snapshots as a time series."""

from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from femturing.fem.skeleton import Skeleton
from femturing.files import write_text
from femturing.results.folder import MESH, snapshot_name
from femturing.results.snapshots import dataset_name

_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}
_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="2.0"><Domain>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain></Xdmf>\n"


class XdmfIndex:
    def __init__(self, path: Path, skeleton: Skeleton, species: Sequence[str]) -> None:
        self._path = path
        self._species = species
        self._nodes = len(skeleton.points)
        count, corners = skeleton.simplices.shape
        simplices = _data(f"{MESH}:/skeleton/simplices", f"{count} {corners}", "Int")
        points = _data(f"{MESH}:/skeleton/points", f"{self._nodes} 3")
        self._mesh = (
            f'  <Topology TopologyType="{_TOPOLOGIES[corners]}" NumberOfElements="{count}" '
            f'NodesPerElement="{corners}">{simplices}</Topology>\n'
            f'  <Geometry GeometryType="XYZ">{points}</Geometry>\n'
        )
        self._grids: dict[int, str] = {}

    def add(self, index: int, t: float) -> None:
        file = snapshot_name(index)
        attributes = "".join(
            f'  <Attribute Name={quoteattr(name)} AttributeType="Scalar" Center="Node">'
            f"{_data(f'{file}:/{dataset_name(name)}', str(self._nodes))}</Attribute>\n"
            for name in self._species
        )
        self._grids[index] = (
            f'<Grid Name="solution" GridType="Uniform">\n  <Time Value="{t!r}"/>\n'
            f"{self._mesh}{attributes}</Grid>\n"
        )
        write_text(self._path, _HEAD + "".join(self._grids.values()) + _TAIL)


def _data(source: str, shape: str, kind: str = "Float") -> str:
    return (
        f'<DataItem Format="HDF" NumberType="{kind}" Precision="8" Dimensions="{shape}">'
        f"{escape(source)}</DataItem>"
    )
