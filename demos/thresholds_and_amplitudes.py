"""Find the Brusselator's Turing onset, predict the stripes' amplitude, and test it in a run.

Run `python demos/thresholds_and_amplitudes.py`. The pictures go to runs/thresholds.
"""

from pathlib import Path

import femturing as ft


def main(small: bool = False, out: Path | str = "runs/thresholds") -> dict[str, float]:
    """The onset in b, and half the height of the stripes just past it."""
    model = ft.Model(
        ["u", "v"],
        parameters={"a": 4.5, "b": 6.75},
        reaction={"u": "a - (b + 1)*u + u^2*v", "v": "b*u - u^2*v"},
        diffusion={"u": 1, "v": 8},
        name="brusselator",
    )
    thresholds = ft.threshold(model, "b", (5, 25))
    amplitudes = ft.amplitude(model, "b", (5, 25))
    print(thresholds, amplitudes, sep="\n\n")
    if not small:
        thresholds.plot(Path(out, "thresholds.png"))
        amplitudes.plot(Path(out, "amplitudes.png"))

    # On a line only stripes can form. Its length fits the critical wave.
    wavelength = amplitudes.wavelength
    line = ft.load_domain(f"interval:{wavelength}", mesh_size=wavelength / (60 if small else 200))
    u = ft.simulate(model, line, until="steady").species["u"]
    stripes = next(state for state in amplitudes.states if state.kind == "stripes")
    return {
        "onset": thresholds[0].value,
        "predicted": 2 * stripes.amplitude,  # u - u* = A exp(ikx) + its conjugate
        "simulated": (u.max - u.min) / 2,
    }


if __name__ == "__main__":
    print("Amplitude of u: {predicted:.3g} predicted, {simulated:.3g} simulated.".format(**main()))
