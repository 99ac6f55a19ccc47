"""A spectrum in words and tables."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

from femturing.studies.spectra.description import boundary_lines, heading

if TYPE_CHECKING:
    from femturing.studies.spectra.modes import Spectrum

MOST_ROWS = 50


def describe(spectrum: Spectrum) -> str:
    state = ", ".join(f"{name} = {value:.6g}" for name, value in spectrum.equilibrium.state.items())
    pieces = f", in {spectrum.pieces} pieces" if spectrum.pieces > 1 else ""
    verdicts = (_growth(spectrum), _scale(spectrum), spectrum.leray_schauder.verdict)
    caveat = "The modes do not separate, so all growth is only a guide. `stability` is exact."
    return "\n".join(
        [
            f"Spectrum of {heading(spectrum.model, spectrum.domain)}{pieces}",
            f"About {state} (regime: {spectrum.equilibrium.regime})",
            *boundary_lines(spectrum.boundaries),
            "",
            *_modes(spectrum),
            "",
            *(textwrap.fill(verdict, 100) for verdict in verdicts),
            *([] if spectrum.exact else [caveat]),
            *_thresholds(spectrum),
        ]
    )


def _modes(spectrum: Spectrum) -> list[str]:
    numbers = list(range(len(spectrum.modes)))
    if len(numbers) > MOST_ROWS:
        band_edges = [edge for edges in spectrum.growing for edge in edges]
        marks = [0, 3, numbers[-1], spectrum.fastest or 0, *band_edges]
        numbers = [n for n in numbers if any(-3 <= n - mark < 3 for mark in marks)]
    rows = [("mode", "k²", "wavelength", "growth", "frequency", "")]
    for place, number in enumerate(numbers):
        if place and number > numbers[place - 1] + 1:
            rows.append(("...", "", "", "", "", ""))
        mode = spectrum.modes[number]
        remark = "fastest" if number == spectrum.fastest else "grows" * spectrum.grows(number)
        wavelength = f"{mode.wavelength:.5g}" if mode.k2 else "constant"
        rates = f"{mode.growth:.5g}", f"{mode.frequency:.5g}"
        rows.append((str(number), f"{mode.k2:.6g}", wavelength, *rates, remark))
    more = ["  --json and --out list every mode."] * (len(numbers) < len(spectrum.modes))
    return _table(rows) + more


def _growth(spectrum: Spectrum) -> str:
    bands = " and ".join(f"{low:.6g} < k² < {high:.6g}" for low, high in spectrum.equilibrium.bands)
    if not bands:
        return "No mode grows, on this domain or on any other."
    if not spectrum.unstable:
        return f"No mode grows: this domain has none in the unstable band, {bands}."
    numbers = " and ".join(
        f"{start} to {stop - 1}" if stop > start + 1 else str(start)
        for start, stop in spectrum.growing
    )
    count = "1 mode grows: number" if spectrum.unstable == 1 else f"{spectrum.unstable} modes grow:"
    return f"{count} {numbers}, with {bands}."


def _scale(spectrum: Spectrum) -> str:
    scale = spectrum.smallest_scale
    if scale is None:
        return "Diffusion destabilises no mode, at any scaling of this domain."
    if scale and spectrum.modes[0].k2 and spectrum.equilibrium.kinetic_regime != "stable":
        return (
            f"The smallest copy of this domain on which a mode grows is {scale:.5g} times as wide."
        )
    if scale == 0:
        return "This domain can hold a pattern at any scaling, however small."
    return f"The smallest copy of this domain that can hold a pattern is {scale:.5g} times as wide."


def _thresholds(spectrum: Spectrum) -> list[str]:
    if spectrum.vary is None:
        return []
    if not spectrum.thresholds:
        return [
            "",
            f"An infinite domain has no Turing or wave threshold in this range of {spectrum.vary}.",
        ]
    rows = [("kind", "infinite domain", "k²", "this domain", "k²", "mode")]
    for each in spectrum.thresholds:
        k2 = "unbounded" if each.infinite_k2 is None else f"{each.infinite_k2:.6g}"
        here = ("none in range" if each.infinite_k2 is not None else "set by the mesh", "", "")
        if each.value is not None:
            here = (f"{each.value:.7g}", f"{each.k2:.6g}", str(each.mode))
        rows.append((each.kind, f"{each.infinite_value:.7g}", k2, *here))
    return ["", f"Thresholds in {spectrum.vary}", *_table(rows)]


def _table(rows: list[tuple[str, str, str, str, str, str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
