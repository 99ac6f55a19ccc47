"""A prey refuge in the western basin of a dumbbell-shaped lake.

The refuge hides the share m of the prey from predators. Run `python demos/refuge_habitat.py`.
"""

from pathlib import Path

import femturing as ft

LAKE = Path(__file__).resolve().parents[1] / "meshes" / "dumbbell.geo"


def main(small: bool = False) -> float:
    """Return the prey's density deep in the refuge, over that in the open basin."""
    model = ft.Model(
        ["prey", "predator"],
        parameters={"K": 2, "mortality": 0.5, "m": {"west": 0.5, "default": 0}},
        reaction={
            "prey": "prey*(1 - prey/K) - (1 - m)*prey*predator",
            "predator": "(1 - m)*prey*predator - mortality*predator",
        },
        diffusion={"prey": 0.1, "predator": 0.1},
        name="refuge",
    )
    out = None if small else "runs/refuge"
    options = {"degree": 1 if small else 4, "mesh_size": 1, "until": 100}
    run = ft.simulate(model, LAKE, out=out, overwrite=True, **options)

    field, total = run.fields["prey"], run.domain.comm.allreduce
    owned = field.function_space.dofmap.index_map.size_local  # by this rank
    x, prey = field.function_space.tabulate_dof_coordinates()[:owned, 0], field.x.array[:owned]
    west, east = (total(prey[far].sum()) / total(far.sum()) for far in (x < -13, x > 13))
    if run.domain.comm.rank == 0:
        print(f"Prey: {west:.3f} in the refuge, {east:.3f} in the open basin.")
        print("Without dispersal it is mortality/(1 - m): 1 and 0.5.")
    return float(west / east)


if __name__ == "__main__":
    main()
