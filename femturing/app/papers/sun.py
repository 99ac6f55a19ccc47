"""Sun, Li, Jin, Zhang and Zhou: an Allee effect, and quadratic mortality of the predator.

The printed epsilon = 0.15 allows no pattern, so the series is also run at 15, our reading.
"""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from femturing.app.papers.squares import (
    Case,
    Square,
    check_subcritical,
    evolution,
    pattern_series,
    run_case,
)
from femturing.app.papers.study import Study, draw_curves
from femturing.model import Model, load_model
from femturing.theory import find_equilibria, select_equilibrium
from femturing.theory.amplitudes import amplitude
from femturing.theory.regimes import regime_map
from femturing.theory.thresholds import threshold

PRINTED, READING = 0.15, 15
DELTA_RANGE = (0.6, 2)
SQUARES = Square(200, 1), Square(120, 2), Square(80, 0.5)
SERIES = (
    Case({"delta": 0.92}, 2000, "Fig. 3", "spots and stripes", ("mixed",)),
    Case({"delta": 0.96}, 1000, "Fig. 4", "stripes", ("stripes",)),
    Case({"delta": 1}, 1000, "Fig. 5", "stripes, some spots", ("stripes", "mixed")),
    Case({"delta": 1.04}, 2000, "Fig. 6", "spots", ("hot-spots", "cold-spots")),
    Case({"delta": 1.2}, 500, "Fig. 7", "spiral waves", ("waves",)),
)
NEAR_ONSET = Case({"delta": 1.11}, 2000)
# By delta: h, g1, g2, mu1, mu3, mu4.
TABLE_1 = {
    0.92: (-19.08604, 7599.215, 6906.578, 0.0042531, 5.770186, 0.046076),
    0.96: (2.132969, -740.11, -1429.72, -0.000315, -0.00708, -0.00611),
    1: (8.4304106, -207.521, -474.186, -0.015371, -0.20741, -0.0125),
    1.12: (11.304093, -99.3194, -193.856, -0.0655924, -1.42005, -0.04391),
}


def reproduce(study: Study) -> None:
    model = load_model("quadratic-mortality").with_parameters(epsilon=READING)
    parts = {
        "Equilibria and thresholds": thresholds,
        "Dispersion curves": dispersion,
        "Bifurcation diagram": diagram,
        "Amplitude equations": amplitudes,
        "Patterns as printed": as_printed,
        "Patterns at epsilon = 15": as_read,
        "Holling II": holling,
    }
    study.parts(parts, model)


def thresholds(study: Study, model: Model) -> None:
    states = [each for each in find_equilibria(model) if each.positive]
    ours = "; ".join(f"{each.state['u']:.6g} ({each.kinetic_regime})" for each in states)
    study.finding("u at the positive equilibria, delta = 1", ours)
    found = threshold(model, "delta", DELTA_RANGE)
    at = {each.kind: each.value for each in found}
    study.finding("Fold in delta", at["fold"])
    study.finding("Hopf threshold in delta", at["hopf"])
    note = "The paper's Table 1 ends at this value; we read it as the onset."
    study.number("Turing onset in delta, epsilon = 15", 1.12, at["turing"], 0.005, note)
    regime = select_equilibrium(model.with_parameters(delta=1.2)).kinetic_regime
    study.statement("Kinetics at delta = 1.2 (Fig. 7)", "hopf", regime, regime == "hopf")
    study.figure("thresholds", threshold(model, "delta", (0.88, 1.25)))


def dispersion(study: Study, model: Model) -> None:
    deltas = (0.92, 0.96, 1, 1.04, 1.08)
    curves = {
        epsilon: {f"δ = {d:g}": model.with_parameters(epsilon=epsilon, delta=d) for d in deltas}
        for epsilon in (PRINTED, READING)
    }
    for epsilon, models in curves.items():
        count = sum(select_equilibrium(each).regime == "turing" for each in models.values())
        claim = f"Turing unstable at delta = 0.92 to 1.08, epsilon = {epsilon:g} (Fig. 2)"
        study.statement(claim, "all", f"{count} of {len(deltas)}", count == len(deltas))
    (least,) = threshold(model.with_parameters(delta=deltas[0]), "epsilon", (0.01, 100))
    study.finding("Least epsilon for a Turing instability at delta = 0.92", least.value)

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2, sharey=True)
        for axes, epsilon, source in ((left, PRINTED, "as printed"), (right, READING, "ours")):
            draw_curves(axes, curves[epsilon], 0.25)
            axes.set_title(f"ε = {epsilon:g} ({source})")
        left.get_legend().remove()
        figure.suptitle("Sun et al., Fig. 2: dispersion")

    study.figure("fig2-dispersion", draw, (10, 4))


def diagram(study: Study, model: Model) -> None:
    regimes = regime_map(model, ("delta", 0.88, 1.25), ("epsilon", 0.1, 40), resolution=61)
    points = [(case.values["delta"], epsilon) for case in SERIES for epsilon in (PRINTED, READING)]
    study.regimes(regimes, points, "Sun et al., Fig. 1, over delta and epsilon")


def amplitudes(study: Study, model: Model) -> None:
    """Table 1 against its own formulas, then against ours. Its scaling changes all but signs."""
    h, g1, g2, *printed = np.array(list(TABLE_1.values())).T
    lone = (h / (g2 - g1)) ** 2
    derived = -(h**2) / (4 * (g1 + 2 * g2)), lone * g1, lone * (2 * g1 + g2)
    for name, given, values in zip(("mu1", "mu3", "mu4"), printed, derived, strict=True):
        study.statement(
            f"{name} of Table 1, from that table's h, g1 and g2",
            ", ".join(f"{value:.3g}" for value in given),
            ", ".join(f"{value:.3g}" for value in values),
            np.allclose(given, values, rtol=0.01),
        )
    onset = amplitude(model, "delta", (0.95, 1.3))
    form = onset.papers
    assert form is not None
    for name, given, ours in (("h", h, form.h), ("g1", g1, form.g1), ("g2", g2, form.g2)):
        claim = f"Sign of {name} at the onset, epsilon = 15 (Table 1, last row)"
        study.statement(claim, f"{given[-1]:.5g}", f"{ours:.5g}", given[-1] * ours > 0)
    study.statement(
        "mu3 and mu4 select the patterns (Section 4)",
        "they do",
        "undefined" if form.mu3 is None else f"mu3 = {form.mu3:.4g}, mu4 = {form.mu4:.4g}",
        form.mu3 is not None,
        "They exist only if g2 > g1 > 0.",
    )
    study.figure("amplitudes", onset)
    check_subcritical(study, model, onset)


def as_printed(study: Study, model: Model) -> None:
    cases = [_at(PRINTED, case) for case in SERIES]
    title = "Sun et al., Figs. 3 to 7, as printed: prey at the last time shown"
    pattern_series(study, "as-printed", title, model, cases, SQUARES, snapshots=1)
    # Noise seldom makes a spiral; crossed gradients do, wherever the kinetics oscillate.
    square = study.size(*SQUARES[:2])
    start = {"u": f"u*(0.7 + 0.6*x/{square.side})", "v": f"v*(0.7 + 0.6*y/{square.side})"}
    run = run_case(study, model, cases[-1], square, "-gradients", initial=start)
    claim, kind = f"{cases[-1].claim}, from crossed gradients", run.pattern.kind
    study.statement(claim, cases[-1].published, kind, kind in cases[-1].kinds, runs=[run])


def as_read(study: Study, model: Model) -> None:
    cases = [_at(READING, case) for case in (*SERIES[:-1], NEAR_ONSET, SERIES[-1])]
    title = "Sun et al., Figs. 3 to 7, with epsilon = 15: prey"
    runs = pattern_series(study, "delta-series", title, model, cases, SQUARES, snapshots=20)
    for number, case in enumerate([] if study.quick else cases[:4], 3):
        if case.name in runs:
            title = f"Sun et al., Fig. {number}: prey at {case.label}"
            times = case.until * np.array([0, 0.05, 0.1, 0.25, 0.5, 1])
            evolution(study, f"fig{number}-evolution", title, runs[case.name], list(times))


def holling_ii(model: Model, alpha: float = 0.2) -> Model:
    """The paper gives no formula or value for this variant. alpha = 0 is its bilinear model."""
    catch = "u*v/(1 + alpha*u)"
    return Model(
        model.species,
        {**model.parameters, "alpha": alpha},
        {"u": f"gamma*u*(u - beta)*(1 - u) - {catch}", "v": f"{catch} - delta*v^2"},
        diffusion={"u": 1, "v": "epsilon"},
        name="quadratic-mortality-holling-ii",
    )


def holling(study: Study, model: Model) -> None:
    variant = holling_ii(model)
    old, new = (
        [each.value for each in threshold(which, "delta", DELTA_RANGE) if each.kind != "fold"]
        for which in (model, variant)
    )
    claim = f"Holling II (ours: alpha = {variant.parameters['alpha']:g})"
    study.finding(f"{claim}: Turing range of delta", f"{new[0]:.6g} to {new[1]:.6g}")
    # The same places between the Hopf and Turing thresholds as in the bilinear series.
    deltas = np.interp([0.92, 1, 1.11], old, new).round(3)
    values = [{"alpha": variant.parameters["alpha"], "delta": float(delta)} for delta in deltas]
    title = "Holling II predation, epsilon = 15: prey at t = 2000"
    cases, square = [Case(each, 2000) for each in values], study.size(Square(150, 1), SQUARES[1])
    runs = pattern_series(study, "holling-ii", title, variant, cases, (square, *SQUARES[1:]))
    kinds = [run.pattern.kind for run in runs.values()]
    similar = kinds[:2] == ["mixed", "stripes"] and kinds[2:] in (["hot-spots"], ["cold-spots"])
    published = "similar: mixed, stripes, spots"
    note = 'The paper says only "similar behaviour"; we ask for the same three classes.'
    claim += ": patterns as delta rises"
    study.statement(claim, published, ", ".join(kinds), similar, note, list(runs.values()))


def _at(epsilon: float, case: Case) -> Case:
    return replace(case, values={"epsilon": epsilon, **case.values})
