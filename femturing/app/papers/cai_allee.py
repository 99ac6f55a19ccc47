"""Cai et al.'s ranges of m, in which the prey alone has no, a weak or a strong Allee effect."""

from math import sqrt
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from femturing.app.papers.study import Study
from femturing.model import Model, load_model
from femturing.studies.run import Run
from femturing.theory.kinetics import Kinetics
from femturing.theory.thresholds import threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WEAK, STRONG, FATAL = 0.5, 1.5, 3.2  # our values of m, one in each range


def allee_claims(study: Study) -> None:
    model = load_model("weak-allee")
    r, capacity, b = (model.parameters[name] for name in ("r", "K", "b"))

    def printed_root(m: float, sign: int) -> float:
        radicand = r**2 * (capacity - b) ** 2 + 4 * r * capacity * (b * r - m)
        return (r * (capacity - b) + sign * sqrt(radicand)) / (2 * r)

    def gain_from_company(m: float) -> float:
        return float(np.diff(_per_head(model, m, np.array([1e-7, 2e-7])))[0])

    rare = threshold(model, "m", (0.01, 4), near={"u": 0, "v": 0}, k2=0)
    alone = threshold(model, "m", (0.01, 4), near={"u": capacity, "v": 0}, k2=0)
    last = (r**2 * (capacity - b) ** 2 + 4 * b * r**2 * capacity) / (4 * r * capacity)
    for claim, printed, ours in (
        (
            "a weak Allee effect begins, b²r/K",
            b**2 * r / capacity,
            brentq(gain_from_company, 0.01, 4),
        ),
        ("it turns strong, br", b * r, rare[0].value),
        ("the strong range ends", last, next(e.value for e in alone if e.kind == "fold")),
    ):
        study.number(f"m at which {claim}", printed, ours, 1e-6)

    edge = printed_root(STRONG, -1)
    slip = "The paper prints N_θ where it must mean N_1 = " + f"{printed_root(STRONG, 1):.6g}."
    runs: dict[str, Run] = {}
    for m, start, label, limit, note in (
        (WEAK, 0.001, "0.001", printed_root(WEAK, 1), ""),
        (STRONG, 0.99 * edge, "1% below N_θ", 0, ""),
        (STRONG, 1.01 * edge, "1% above N_θ", edge, slip),
        (FATAL, capacity, "K", None, "Beyond the strong range."),
    ):
        run = runs[f"m = {m}, from {label}"] = study.run(
            f"prey-alone-{len(runs) + 1}",
            model.with_parameters(m=m),
            "interval:1",
            mesh_size=0.25,
            until=100,
            initial={"u": start, "v": 0},
        )
        claim, end = f"Prey alone at m = {m}, from {label}: final density", run.species["u"].mean
        if limit is None:
            study.finding(claim, end, note)
        else:
            study.number(claim, limit, end, 1e-4, note)

    def draw(figure: "Figure") -> None:
        left, right = figure.subplots(1, 2)
        density = np.linspace(1e-6, capacity, 400)
        for m, name in ((0.05, "none"), (WEAK, "weak"), (STRONG, "strong"), (FATAL, "fatal")):
            left.plot(density, _per_head(model, m, density), label=f"m = {m}: {name}")
        left.axhline(0, color="0.45", linewidth=0.8)
        left.set(xlabel="prey u", ylabel="growth per head", ylim=(-1, 1.1), title="Allee effects")
        for (label, run), style in zip(runs.items(), ("C1-", "C2--", "C2-", "C3-"), strict=True):
            right.plot(run.series["t"], run.series["u_mean"], style, label=label)
        right.set(xlabel="time", ylabel="prey u", title="Runs without the predator")
        left.legend(frameon=False)
        right.legend(frameon=False)

    study.figure("allee-ranges", draw, (11, 4))


def _per_head(model: Model, m: float, prey: np.ndarray) -> np.ndarray:
    states = np.column_stack([prey, np.zeros_like(prey)])
    return np.asarray(Kinetics(model.with_parameters(m=m)).reaction(states)[:, 0] / prey)
