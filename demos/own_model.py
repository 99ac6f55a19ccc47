"""A model of your own, from the linear analysis to a simulation: Schnakenberg's kinetics.

Run `python demos/own_model.py`. The pictures go to runs/own-model.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path | str = "runs/own-model") -> dict[str, float]:
    """The wavelength that theory predicts, and the one that the simulation shows."""
    model = ft.Model(
        ["u", "v"],
        parameters={"a": 0.1, "b": 0.9, "d": 20},
        reaction={"u": "a - u + u^2*v", "v": "b - u^2*v"},
        diffusion={"u": 1, "v": "d"},
        name="schnakenberg",
    )
    analysis = ft.analyze(model)
    print(analysis)

    domain = "interval:100" if small else "disk:40"
    run = ft.simulate(model, domain, degree=4, mesh_size=4, until=300, method="auto")
    print(run)
    if not small:
        analysis.plot(Path(out, "analysis.png"))
        run.plot(Path(out, "pattern.png"))
    return {"predicted": analysis.selected.fastest.wavelength, "simulated": run.pattern.wavelength}


if __name__ == "__main__":
    print("Wavelength: {predicted:.3g} predicted, {simulated:.3g} simulated.".format(**main()))
