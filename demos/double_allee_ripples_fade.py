"""Li and Li call the state of their Fig. 3 unstable. From their own start, the ripples fade.

Run `python demos/double_allee_ripples_fade.py`.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path = Path("runs/double-allee")) -> dict[str, float]:
    """Return the prey's final mean and standard deviation."""
    model = ft.load_model("double-allee:as-printed")
    print(ft.analyze(model))

    domain = "rectangle:10x10" if small else "rectangle:100x100"
    start = {"u": "u + sin(x*y)", "v": "v + cos(x*y)"}  # u and v stand for the equilibrium
    for until in (2, 200):
        run = ft.simulate(model, domain, mesh_size=1, until=until, initial=start, method="auto")
        run.plot(out / f"t-{until}.png")
        prey = run.species["u"]
        print(f"t = {until}: the prey's mean is {prey.mean:.6f}, its deviation {prey.std:.1g}.")
    return {"mean": prey.mean, "std": prey.std}


if __name__ == "__main__":
    main()
