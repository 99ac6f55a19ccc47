"""solution.xdmf: the index through which ParaView sees the snapshots as a time series."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from femturing.core.files import write_text
from femturing.core.submesh import LinearSubmesh
from femturing.studies.run.folder import snapshot_name
from femturing.studies.run.snapshots import dataset_name
from femturing.studies.stored_problem import MESH

_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}
_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="2.0"><Domain>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain></Xdmf>\n"


class XdmfIndex:
    def __init__(self, path: Path, submesh: LinearSubmesh, species: Sequence[str]) -> None:
        self._path, self._submesh, self._species = path, submesh, species
        self._frames: list[str] = []

    def show(self, times: Sequence[float]) -> None:
        """List the snapshots at these times, which only ever grow in number."""
        for index in range(len(self._frames), len(times)):
            file = snapshot_name(index)
            sources = {name: f"{file}:/{dataset_name(name)}" for name in self._species}
            self._frames.append(frame(self._submesh, f"{MESH}:/skeleton", times[index], sources))
        write_series(self._path, self._frames)


def frame(submesh: LinearSubmesh, group: str, t: float, sources: Mapping[str, str]) -> str:
    """One instant. `group` holds the points and simplices, and `sources` each field's values."""
    nodes, (count, corners) = len(submesh.points), submesh.simplices.shape
    simplices = _data(f"{group}/simplices", f"{count} {corners}", "Int")
    attributes = "".join(
        f'  <Attribute Name={quoteattr(name)} AttributeType="Scalar" Center="Node">'
        f"{_data(source, str(nodes))}</Attribute>\n"
        for name, source in sources.items()
    )
    return (
        f'<Grid Name="solution" GridType="Uniform">\n  <Time Value="{t!r}"/>\n'
        f'  <Topology TopologyType="{_TOPOLOGIES[corners]}" NumberOfElements="{count}" '
        f'NodesPerElement="{corners}">{simplices}</Topology>\n'
        f'  <Geometry GeometryType="XYZ">{_data(f"{group}/points", f"{nodes} 3")}</Geometry>\n'
        f"{attributes}</Grid>\n"
    )


def write_series(path: Path, frames: Iterable[str]) -> None:
    write_text(path, _HEAD + "".join(frames) + _TAIL)


def _data(source: str, shape: str, kind: str = "Float") -> str:
    return (
        f'<DataItem Format="HDF" NumberType="{kind}" Precision="8" Dimensions="{shape}">'
        f"{escape(source)}</DataItem>"
    )
