"""A diagram in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from femturing.studies.diagram.points import NAMES, Branch, Point
from femturing.studies.spectra.description import boundary_lines, heading

if TYPE_CHECKING:
    from femturing.studies.diagram.diagram import Diagram

MOST_LISTED = 12  # special points of one branch


def describe(diagram: Diagram, uniform: bool) -> str:
    """`uniform` says whether branch 0 is the uniform state."""
    low, high = diagram.range
    lines = [
        f"{heading(diagram.model, diagram.domain)}, "
        f"{diagram.vary} from {low:g} to {high:g}: {diagram.status}",
        *([diagram.message] if diagram.message else []),
        *boundary_lines(diagram.boundaries),
    ]
    for branch in diagram.branches:
        lines += ["", _branch_line(branch, uniform)]
        lines += _special_points(branch, diagram.vary) + _endings(branch, diagram.vary)
    if diagram.folder is not None:
        lines += ["", f"Folder: {diagram.folder}"]
    return "\n".join(lines)


def _branch_line(branch: Branch, uniform: bool) -> str:
    about = "the uniform state" if uniform else "through the starting state"
    counted = sorted(branch.points, key=lambda point: point.number)
    if branch.origin is not None:
        # The first point repeats the origin, which says nothing of this branch's stability.
        about, counted = f"from point {branch.origin.number}", counted[1:]
    stable = sum(point.stable and point.kind == "regular" for point in counted)
    return f"Branch {branch.number}, {about}: {len(branch.points)} points, {stable} stable"


def _special_points(branch: Branch, parameter: str) -> list[str]:
    special = [point for point in branch.points if point.kind != "regular"]
    if not special:
        return []
    listed = sorted(special, key=lambda point: point.unstable)[:MOST_LISTED]
    lines = [f"  {'point':>5}  {'kind':<12}{parameter:>14}  unstable"]
    lines += [_row(point) for point in special if point in listed]
    if len(special) > len(listed):
        lines.append(f"  and {len(special) - len(listed)} more, on states no more stable")
    return lines


def _row(point: Point) -> str:
    count = f"{point.unstable}{'' if point.complete else '+'}"
    row = f"  {point.number:>5}  {NAMES[point.kind]:<12}{point.value:>14.7g}  {count:>8}"
    if point.multiplicity > 1:
        row += f"  {point.multiplicity}-fold"
    if point.frequency:
        row += f"  frequency {point.frequency:.5g}"
    return row


def _endings(branch: Branch, parameter: str) -> list[str]:
    return [
        f"  The {leg} leg stops at {parameter} = {end.value:.6g}: "
        f"{branch.endings.get(leg, 'it is unfinished')}."
        for leg, end in (("backward", branch.points[0]), ("forward", branch.points[-1]))
    ]
