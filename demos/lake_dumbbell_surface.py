"""One cross-diffusion model on a lake, a dumbbell and a sphere, each with its spectrum.

Run `python demos/lake_dumbbell_surface.py`. The pictures go to runs/lake-dumbbell-surface.
"""

from pathlib import Path

import femturing as ft

MESHES = Path(__file__).resolve().parents[1] / "meshes"
DOMAINS = {"lake": MESHES / "lake.geo", "dumbbell": MESHES / "dumbbell.geo", "sphere": "sphere:12"}


def main(
    small: bool = False, out: Path | str = "runs/lake-dumbbell-surface"
) -> dict[str, dict[str, float]]:
    """For each domain: its area, how many of its modes grow, and the pattern's strength."""
    model = ft.load_model("cross-diffusion:hot-spots")
    degree, until = (1, 1000) if small else (2, 1200)
    numbers = {}
    for name, source in DOMAINS.items():
        domain = ft.load_domain(source, mesh_size=0.6, scale=0.5, degree=degree)
        modes = ft.spectrum(model, domain, degree=degree)
        modes.plot(Path(out, f"{name}-spectrum.png"))
        run = ft.simulate(model, domain, degree=degree, until=until)
        run.plot(Path(out, f"{name}-pattern.png"))
        predator = run.species["v"]
        numbers[name] = {
            "area": domain.measure,
            "growing modes": modes.unstable,
            "contrast": predator.std / predator.mean,
            "lowest density": predator.min,
        }
    return numbers


if __name__ == "__main__":
    for name, found in main().items():
        print(f"{name}: " + ", ".join(f"{key} {value:.4g}" for key, value in found.items()))
