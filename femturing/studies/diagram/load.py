"""Read a diagram's folder back, on any number of ranks."""

from mpi4py import MPI

from femturing.core.errors import InputError
from femturing.core.files import PathLike
from femturing.core.parallel import from_root, on_root
from femturing.domain import domain_from_mesh_data
from femturing.fem.space import Space
from femturing.solvers.continuation.problem import Axis
from femturing.studies.diagram.diagram import Diagram
from femturing.studies.diagram.folder import folder_of
from femturing.studies.diagram.manifest import read_manifest
from femturing.studies.diagram.store import PointStore
from femturing.studies.diagram.subject import Subject
from femturing.studies.mesh_file import read_mesh_data
from femturing.studies.model_file import stored_model
from femturing.studies.run.folder import MESH
from femturing.studies.source import KINDS


def load_diagram(path: PathLike, *, comm: MPI.Comm | None = None) -> Diagram:
    """The diagram stored in the folder `path`, finished or not. Collective."""
    comm = MPI.COMM_WORLD if comm is None else comm
    folder = folder_of(path)
    manifest = from_root(comm, lambda: read_manifest(folder))
    if not manifest["points"]:
        raise InputError(f"The diagram in {folder} has not stored a point.")
    model, boundaries = stored_model(folder, manifest, comm), manifest["boundaries"]
    grid = on_root(comm, lambda: read_mesh_data(folder / MESH))
    domain = domain_from_mesh_data(grid, comm, manifest["domain"]["description"])
    subject = Subject(
        model,
        Space(domain.with_periodic(boundaries["periodic"]), manifest["degree"]),
        Axis(manifest["vary"], *map(float, manifest["range"])),
        {kind: boundaries[kind] for kind in KINDS},
        **{key: manifest[key] for key in ("scaled", "near", "assembly", "start")},
    )
    store = PointStore(subject, folder)
    store.restore(manifest)
    return Diagram(store)
