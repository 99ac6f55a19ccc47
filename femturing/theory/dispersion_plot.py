"""Draw a dispersion relation in one Axes."""

from __future__ import annotations

from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from femturing.plots.style import CURVE, GROWING, open_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from femturing.theory import Dispersion


def draw_dispersion(axes: Axes, dispersion: Dispersion, k2_max: float | None = None) -> None:
    """The growth rate against k², dashed where it oscillates, with the unstable bands shaded.

    The lines carry labels, for the caller's legend.
    """
    k2_max = k2_max or _interesting_range(dispersion)
    # Even in k, so that a narrow peak at long waves is resolved.
    k2 = k2_max * np.linspace(0, 1, 801) ** 2
    leading = dispersion.eigenvalues(k2)[:, 0]
    growth, oscillates = leading.real, leading.imag != 0
    axes.axhline(0, color="0.45", linewidth=0.8)
    for shown, style, label in (
        (~oscillates, "-", "stationary"),
        (oscillates, "--", "oscillating"),
    ):
        if shown.sum() > 1:
            joined = shown | np.append(False, shown[:-1])
            axes.plot(k2, np.where(joined, growth, np.nan), style, color=CURVE, label=label)
    for index, (low, high) in enumerate(b for b in dispersion.bands if b[0] < k2_max):
        label = "_" if index else "unstable band"
        axes.axvspan(low, min(high, k2_max), color=GROWING, alpha=0.12, linewidth=0, label=label)
    fastest = dispersion.fastest
    if fastest and fastest.k2 <= k2_max:
        label = f"fastest: wavelength {fastest.wavelength:.4g}"
        axes.plot(fastest.k2, fastest.growth, "v", color=GROWING, zorder=5, label=label)
    low, high = min(growth.min(), 0), max(growth.max(), 0)
    if dispersion.bands and high > 0:
        # Steep damping would flatten the part that grows.
        trough = growth[: np.flatnonzero(growth > 0)[-1] + 1].min()
        low = max(low, min(-2 * high, growth[0], max(trough, -12 * high)))
    margin = 0.1 * (high - low) or 1
    axes.set(xlim=(0, k2_max), ylim=(low - margin, high + margin))
    axes.set(xlabel="squared wavenumber $k^2$", ylabel="growth rate")
    open_frame(axes)


def _interesting_range(dispersion: Dispersion) -> float:
    """Past every band, else past the least damped mode, else to where diffusion takes over."""
    edges = [edge for band in dispersion.bands for edge in band if edge and isfinite(edge)]
    if edges:
        return max(edges) * (1.4 if isfinite(dispersion.bands[-1][1]) else 6)
    rate, spread = (
        float(np.abs(np.linalg.eigvals(matrix)).max()) or 1.0
        for matrix in (dispersion.jacobian, dispersion.transport)
    )
    k2 = rate / spread * np.logspace(-2, 5, 300)
    growth = dispersion.growth(k2)
    inner = growth[1:-1] - 1e-9 * rate
    peaks = k2[1:-1][(inner > growth[:-2]) & (inner > growth[2:])]
    return float(3 * peaks[-1]) if len(peaks) else 4 * rate / spread
