"""The report of a sweep."""

import math
from html import escape

from femturing.app.reports.page import alerts, facts, page
from femturing.model.typeset import model_body
from femturing.plots.markup import image_tag, picture, shown, table, tag
from femturing.studies.sweep import Case, Sweep
from femturing.studies.sweep.case import FAILED, PENDING

MOST_PICTURES = 200
PICTURE_PIXELS = 360, 360


def sweep_page(sweep: Sweep) -> str:
    counts, total = sweep.counts, len(sweep.cases)
    outcomes = ", ".join(f"{count} {outcome}" for outcome, count in counts.items())
    warnings = [
        f"{text}: {counts[status]} of {total}."
        for status, text in ((FAILED, "Cases that failed"), (PENDING, "Cases not yet run"))
        if status in counts
    ]
    varied = tag("p", f"The sweep varies {', '.join(sweep.vary)}.") if sweep.vary else ""
    settings = {
        **{f"values of {name}": _joined(values) for name, values in sweep.vary.items()},
        "domains": _joined(sweep.domains),
        "seeds": _joined(sweep.seeds),
        **{name.replace("_", " "): value for name, value in sweep.settings.items()},
    }
    sections = {
        "Model": model_body(sweep.model) + varied,
        "Phase diagram": picture(sweep.plot, "Simulated patterns over the predicted regimes"),
        "Patterns": _gallery(sweep),
        "Cases": _cases(sweep),
        "Failures and notes": _remarks(sweep),
        "Settings": facts(settings),
    }
    opening = tag("p", f"{total} case{'s' * (total > 1)}: {outcomes}.") + alerts(warnings)
    return page(f"Sweep of {sweep.model.title}", opening, sections)


def _joined(values: list) -> str:
    return ", ".join(map(shown, values))


def _place(sweep: Sweep, case: Case) -> list[tuple[str, object]]:
    """What tells this case from the others."""
    place: list[tuple[str, object]] = [*case.parameters.items()]
    if len(sweep.seeds) > 1:
        place.append(("seed", case.seed))
    if len(sweep.domains) > 1:
        place.append(("domain", case.domain))
    return place


def _cases(sweep: Sweep) -> str:
    columns = {
        "regime": "linear verdict",
        "outcome": "outcome",
        "predicted_wavelength": "predicted wavelength",
        "wavelength": "wavelength",
        "spots": "spots",
        "settled": "settled",
        "t": "t",
    }
    head = ["case", *(name for name, _ in _place(sweep, sweep.cases[0])), *columns.values()]
    rows = (
        [case.number, *(v for _, v in _place(sweep, case)), *(getattr(case, c) for c in columns)]
        for case in sweep.cases
    )
    return table(head, rows)


def _gallery(sweep: Sweep) -> str:
    drawn = [(case, case.picture) for case in sweep.cases if case.picture]
    if not drawn:
        return ""
    step, figures = math.ceil(len(drawn) / MOST_PICTURES), []
    for case, file in drawn[::step]:
        place = ", ".join(f"{name} = {shown(value)}" for name, value in _place(sweep, case))
        caption = f"{escape(place)}<br>case {case.number}: {tag('strong', case.outcome)}"
        try:
            image = image_tag(file, f"Case {case.number}", PICTURE_PIXELS)
        except OSError:
            image = tag("p", f"{file.name} is damaged.")
        figures.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
    choice = f", in {len(figures)} of the {len(drawn)} cases" if step > 1 else ""
    text = f"The last state of {sweep.model.species[0]}{choice}. Each picture has its own scale."
    return f'{tag("p", text)}<div class="cases">{"".join(figures)}</div>'


def _remarks(sweep: Sweep) -> str:
    cases: dict[str, list[int]] = {}
    for case in sweep.cases:
        for text in filter(None, [case.message, *case.notes]):
            cases.setdefault(text, []).append(case.number)
    rows = [(_joined(numbers), text) for text, numbers in cases.items()]
    return table(("cases", "remark"), rows) if rows else ""
