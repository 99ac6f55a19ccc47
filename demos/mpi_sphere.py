"""Spots on a sphere, on any number of MPI ranks. The answer does not depend on how many.

Run `mpiexec -n 2 python demos/mpi_sphere.py`. The picture goes to runs/mpi-sphere.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path | str = "runs/mpi-sphere") -> dict[str, float]:
    """The sphere's area and the predators on it, each summed over the ranks."""
    # Every rank makes every call. Each then holds its own part of the mesh and the fields.
    sphere = ft.load_domain("sphere:4" if small else "sphere:10", mesh_size=1.5, degree=4)
    run = ft.simulate("cross-diffusion:hot-spots", sphere, degree=4, until=50 if small else 2000)
    if not small:
        run.plot(Path(out, "pattern.png"))

    shares = sphere.comm.allgather(sphere.mesh.topology.index_map(0).size_local)
    if sphere.comm.rank == 0:
        print(run, f"Vertices on each rank: {shares}", sep="\n")
    return {"area": sphere.measure, "predators": run.species["v"].mean * sphere.measure}


if __name__ == "__main__":
    main()
