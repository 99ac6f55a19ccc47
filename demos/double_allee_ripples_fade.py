"""Li and Li call the state of their Fig. 3 unstable. From their own start, the ripples fade.

Run `python demos/double_allee_ripples_fade.py`.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path = Path("runs/double-allee")) -> dict[str, float]:
    """Return the prey's final mean and standard deviation."""
    model = ft.load_model("double-allee:as-printed")
    print(ft.analyze(model))

    # The ripples get shorter away from the origin. A small square keeps them resolved.
    domain = "rectangle:6x6" if small else "rectangle:10x10"
    options = {
        "degree": 4,
        "mesh_size": 0.5 if small else 0.25,
        "method": "auto",
        "tolerance": 1e-5,
    }
    start = {"u": "u + sin(x*y)", "v": "v + cos(x*y)"}  # u and v stand for the equilibrium
    for until in (2, 200):
        run = ft.simulate(model, domain, until=until, initial=start, **options)
        run.plot(out / f"t-{until}.png")
        prey = run.species["u"]
        print(f"t = {until}: the prey's mean is {prey.mean:.6f}, its deviation {prey.std:.1g}.")
    return {"mean": prey.mean, "std": prey.std}


if __name__ == "__main__":
    main()
