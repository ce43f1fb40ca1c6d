"""One place's profiles and values, as a table or a skew-T."""

from pathlib import Path
from typing import Any

import numpy as np

from geosonde.outputs.layers import LAYERS
from geosonde.physics.constants import CP_DRY, FREEZING, R_DRY

_SKEW = 35.0  # K for each e-fold of pressure
_CURVES = {"temperature": "#c9464c", "dew_point": "#28549e"}


def as_text(found: dict[str, Any]) -> str:
    """Return the heading, GII's values with their standard errors, and the profiles from the ground up."""
    lines = _heading(found)
    for name, reading in found["values"].items():
        if name.startswith(("gii.", "toz.")) and np.isfinite(reading["value"]):
            numbers = "{value:8.1f} ±{error:6.1f}   forecast {forecast:7.1f}".format(**reading)
            lines.append(f"  {LAYERS[name].title:27}{numbers}  {LAYERS[name].units}")
    lines += ["", f"{'':8}{'retrieved (°C)':>18}{'forecast (°C)':>18}", f"{'hPa':>8}" + f"{'T':>9}{'Td':>9}" * 2]
    columns = [found[stage][name][0] for stage in ("retrieved", "forecast") for name in _CURVES]
    for level in np.unique(found["pressure"][0], return_index=True)[1][::-1]:
        cells = (f"{column[level]:9.1f}".replace("nan", "  -") for column in columns)
        lines.append(f"{found['pressure'][0, level]:8.0f}{''.join(cells)}")
    return "\n".join(lines)


def draw_skew_t(found: dict[str, Any], path: Path) -> None:
    """Write a skew-T of the retrieved sounding over the forecast's."""
    from matplotlib.figure import Figure  # slow to import

    figure, pressure, span = Figure((7, 7.5), layout="constrained"), found["pressure"][0], np.geomspace(100, 1050)
    axes = figure.add_subplot(yscale="log", ylim=(1050, 100), xlim=(-40, 50), xlabel="°C", ylabel="hPa")

    def line(celsius: Any, levels: Any, **style: Any) -> None:
        axes.plot(celsius + _SKEW * np.log(1000 / levels), levels, **style)

    for celsius in range(-120, 170, 10):
        line(celsius, span, color="0.85", linewidth=0.7)
        line((celsius + FREEZING) * (span / 1000) ** (R_DRY / CP_DRY) - FREEZING, span, color="#ead9c0", linewidth=0.7)
    for stage, style in (("forecast", {"linestyle": "--", "linewidth": 1}), ("retrieved", {"linewidth": 2})):
        for name, colour in _CURVES.items():
            line(found[stage][name][0], pressure, color=colour, label=f"{stage} {name.replace('_', ' ')}", **style)
    axes.set_yticks(ticks := [1000, 850, 700, 500, 400, 300, 200, 100], list(map(str, ticks)))
    axes.minorticks_off()
    axes.set_title("\n".join(line[:100] for line in _heading(found)), fontsize=9, parse_math=False)
    axes.legend(loc="upper right")
    figure.savefig(path, dpi=110)


def _heading(found: dict[str, Any]) -> list[str]:
    remarks = [f"{kind.upper()}: {said}" for kind, said in found["remarks"].items() if said]
    state = found["states"]["gii"]
    return [
        found["title"],
        *remarks,
        *[f"No retrieval here ({state}): only the forecast is shown"] * (state != "retrieved"),
    ]
