"""A mesh report in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from femturing.domain.report import MeshReport, Part, Spread

_MEASURES = ("", "length", "area", "volume")


def report_text(report: MeshReport) -> str:
    dim, curved = report.dim, f" of order {report.order}" if report.order > 1 else ""
    spans = zip("xyz", report.bounds.T, strict=True)
    rows = [
        ("Cells", f"{report.cells:,} ({report.cell_type}{curved})"),
        ("Vertices", f"{report.vertices:,}"),
        (_MEASURES[dim].capitalize(), f"{report.measure:.6g}"),
        ("Bounds", ", ".join(f"{x} {a:.6g} to {b:.6g}" for x, (a, b) in spans if a or b)),
        ("Pieces", str(report.components)),
        ("Holes", _holes(report)),
        *_parts("Regions", report.regions, "cell", dim),
        *_parts("Boundaries", report.boundaries, ("point", "edge", "face")[dim - 1], dim - 1),
        ("Edges", _spread(report.edge_lengths)),
    ]
    if report.angles:
        rows.append(("Angles", _spread(report.angles, "°") + " between faces" * (dim == 3)))
        rows.append(("Quality", f"{_spread(report.quality)}; a regular cell has 1"))
    safe = "safe: the stiffness matrix has no positive entry off its diagonal"
    rows.append(("Positivity", f"at risk in {risk_text(report)}" if report.risk.pairs else safe))
    lines = [f"  {label:<12}{text}" for label, text in rows]
    return "\n".join([f"{report.domain.description} ({dim}D)", *lines])


def risk_text(report: MeshReport) -> str:
    risk, size = report.risk, abs(report.bounds).max()
    worst = ", ".join(f"{x if abs(x) > 1e-12 * size else 0:.6g}" for x in risk.places[0])
    shape = "obtuse" if report.cell_type in ("triangle", "tetrahedron") else "stretched or skewed"
    return (
        f"{_count(risk.cells, f'{shape} cell')} of {report.cells:,}, "
        f"with a positive stiffness entry for {_count(risk.pairs, 'vertex pair')}; "
        f"the largest is {100 * risk.largest:.3g}% of the diagonal, near ({worst})"
    )


def _holes(report: MeshReport) -> str:
    if report.holes is None:
        return "not well defined: the shape branches, is pinched or has one side"
    if report.genus is not None:
        return f"genus {report.genus}, {_count(report.boundary_loops or 0, 'boundary loop')}"
    if report.cavities is not None:
        return f"{_count(report.holes, 'tunnel')}, {_count(report.cavities, 'cavity', 'cavities')}"
    return _count(report.holes, "loop") if report.dim == 1 else str(report.holes)


def _parts(label: str, parts: dict[str, Part], noun: str, dim: int) -> list[tuple[str, str]]:
    texts = [
        f"{name}: {_count(part.count, noun)}" + f", {_MEASURES[dim]} {part.measure:.6g}" * (dim > 0)
        for name, part in parts.items()
    ]
    return [("" if row else label, text) for row, text in enumerate(texts or ["none named"])]


def _spread(spread: Spread, unit: str = "") -> str:
    return f"{spread.min:.4g}{unit} to {spread.max:.4g}{unit}, median {spread.median:.4g}{unit}"


def _count(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
