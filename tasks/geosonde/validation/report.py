"""Writing a validation as a page of tables and plots, and as JSON."""

import json
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from geosonde import __version__
from geosonde.files import written_aside
from geosonde.outputs.variables import RETRIEVED
from geosonde.validation.scores import ZENITH_BANDS, Matches, Score, score_all

Scores = Mapping[str, Mapping[str, Mapping[str, Mapping[str, Score]]]]  # by method, surface, band and quantity

_PLOTTED = "tpw", "lpw_mid", "lpw_high", "k_index", "lifted_index", "toz"
_COLOURS = {"GII": "#0072b2", "iSHAI": "#d55e00"}
_FEW = 30  # cases
_STYLE = """body{font:15px/1.45 system-ui,sans-serif;max-width:66em;margin:2em auto;padding:0 1em}img{max-width:100%}
table{border-collapse:collapse}td,th{padding:.15em .7em;text-align:right;border-bottom:1px solid #ddd}
td:first-child,th:first-child{text-align:left}"""
_KEY = (
    "Errors are root mean squares over the cases that a method retrieved. Ratio is the retrieval's error over the "
    "forecast's. Within σ is the share of errors inside one stated standard error, ideally 68 %. "
    f"* marks under {_FEW} cases."
)


class Report(NamedTuple):
    """A validation's results."""

    title: str
    notes: list[str]
    methods: dict[str, Matches]
    max_zenith: float  # degrees, of the pooled figures
    simulated: bool


def write_report(report: Report, out: Path) -> str:
    """Write `report.html`, its plots and `figures.json`, and return the pooled figures as text."""
    scores = {method: score_all(matches, report.max_zenith) for method, matches in report.methods.items()}
    label = f"{report.title}{' (SIMULATED)' * report.simulated}"
    page = [f"<!doctype html><html lang=en><meta charset=utf-8><title>{escape(label)}</title><style>{_STYLE}</style>"]
    page += [f"<h1>{escape(label)}</h1>", *(f"<p>{escape(note)}</p>" for note in [*report.notes, _KEY])]
    text = [label, *report.notes]
    for surface in ("sea", "land"):
        if len(rows := list(_pooled_rows(scores, surface))) > 1:
            page += [f"<h2>Over {surface}</h2>", _html_table(rows)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            text += ["", f"Over {surface}", *("  ".join(map(str.rjust, row, widths)) for row in rows)]
    page += ["<h2>Ratio by zenith angle</h2>", _html_table(list(_zenith_rows(scores)))]
    for name, figure in (("by_zenith", _plot_by_zenith(scores)), ("errors", _plot_errors(report))):
        figure.suptitle(label)
        with written_aside(out / f"{name}.png") as staging:
            figure.savefig(staging, format="png", dpi=90)
        page.append(f'<p><img src="{name}.png" alt="{name.replace("_", " ")}"></p>')
    facts = {"format": 1, "version": __version__, "simulated": report.simulated, "notes": report.notes}
    figures = json.dumps(facts | {"scores": _plain(scores)}, indent=1)
    for name, content in (("figures.json", figures), ("report.html", "\n".join(page))):
        with written_aside(out / name) as staging:
            staging.write_text(content, encoding="utf-8", errors="backslashreplace")
    return "\n".join(text)


def _pooled_rows(scores: Scores, surface: str) -> Iterator[list[str]]:
    yield ["quantity", "units", "method", "cases", "forecast", "retrieval", "ratio", "bias", "within σ"]
    for name, quantity in RETRIEVED.items():
        for method, by_surface in scores.items():
            if found := by_surface[surface]["all"].get(name):
                cases = f"{found.cases:,}{'*' * (found.cases < _FEW)}"
                errors = f"{found.forecast:.3g}", f"{found.retrieval:.3g}", f"{found.ratio:.2f}", f"{found.bias:+.2f}"
                yield [name, quantity.interval_units, method, cases, *errors, f"{found.coverage:.0%}"]


def _zenith_rows(scores: Scores) -> Iterator[list[str]]:
    bands = [f"{low}-{high}" for low, high in ZENITH_BANDS]
    yield ["quantity", "surface", "method", *(f"{band}°" for band in bands)]
    for name in RETRIEVED:
        for surface in ("sea", "land"):
            for method, by_surface in scores.items():
                if any(found := [by_surface[surface][band].get(name) for band in bands]):
                    cells = (f"{each.ratio:.2f}{'*' * (each.cases < _FEW)}" if each else "" for each in found)
                    yield [name, surface, method, *cells]


def _html_table(rows: Sequence[Sequence[str]]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    return "\n".join(["<table>", line(rows[0], "th"), *(line(row, "td") for row in rows[1:]), "</table>"])


def _plot_by_zenith(scores: Scores) -> Figure:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for axes, name in zip(figure.subplots(2, 3).flat, _PLOTTED, strict=True):
        for method, by_surface in scores.items():
            for surface, dashes in (("sea", "o-"), ("land", "s--")):
                found = [by_surface[surface][f"{low}-{high}"].get(name) for low, high in ZENITH_BANDS]
                ratios = [each.ratio if each else np.nan for each in found]
                axes.plot(
                    np.mean(ZENITH_BANDS, axis=1), ratios, dashes, color=_COLOURS[method], label=f"{method}, {surface}"
                )
        axes.axhline(1, color="grey", linewidth=0.8)
        axes.set(title=name, xlabel="zenith angle (°)", ylabel="retrieval error ÷ forecast error", xlim=(0, 72))
        axes.set_ylim(bottom=0)
    figure.axes[0].legend()
    return figure


def _plot_errors(report: Report) -> Figure:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for axes, name in zip(figure.subplots(2, 3).flat, _PLOTTED, strict=True):
        curves: dict[str, np.ndarray] = {}
        for method, (values, truth, _, zenith) in report.methods.items():
            if name in values and name in truth:
                counted = np.isfinite(values[name] - truth[name]) & (zenith < report.max_zenith)
                if counted.any():
                    curves.setdefault("forecast", (values[f"{name}_background"] - truth[name])[counted])
                    curves[method] = (values[name] - truth[name])[counted]
        axes.set(title=name if curves else f"{name}: no cases", xlabel=f"error ({RETRIEVED[name].interval_units})")
        for method, errors in curves.items():
            reach = max(np.nanquantile(np.abs(curves["forecast"]), 0.98), 1e-3)
            colour = _COLOURS.get(method, "grey")
            axes.hist(errors, np.linspace(-reach, reach, 41), histtype="step", color=colour, label=method)
            axes.legend()
    return figure


def _plain(item: Mapping | Score) -> dict:
    if isinstance(item, Score):
        return {key: round(value, 4) if np.isfinite(value) else None for key, value in item._asdict().items()}
    return {key: _plain(value) for key, value in item.items()}
