"""Which bias correction a slot gets. It is settled once, with the scene, so that all the slot's products agree."""

from typing import Any

from geosonde.errors import InputError
from geosonde.inputs.bias_history import BiasSet, History, stamp
from geosonde.physics.bias import Line, change
from geosonde.steps.task import SlotTask


def choose_set(task: SlotTask, basis: str) -> tuple[dict[str, Any] | None, list[str]]:
    """Return the pinned set, or the newest from before the slot, as a table; and in words why one cannot be used."""
    settings = task.settings.bias_correction
    if task.bias_history is None or not settings.apply:
        return None, []
    history, pinned = History(task.bias_history, task.slot.platform), settings.pin.get(task.slot.platform)
    name = pinned or max((name for name in history.names() if name < stamp(task.slot.time)), default=None)
    try:
        chosen = history.read(name) if name else None
    except InputError as error:
        return None, [f"no bias correction: {error}"]
    if chosen and chosen.basis != basis:
        return None, [f"no bias correction: set {chosen.name} holds for {chosen.basis}, not {basis}"]
    return chosen.as_table() if chosen else None, []


class Correction:
    """The learned set, with a site's own constants (K) in place of its lines for those channels."""

    def __init__(self, table: dict[str, Any] | None, own: dict[str, float]) -> None:
        learned = BiasSet.from_table(table) if table else None
        kept = {name: line for name, line in learned.channels.items() if name not in own} if learned else {}
        self.lines = kept | {name: Line((0, 0), (value, value), 0, 0) for name, value in own.items()}
        parts = [", ".join(f"{name} {value:+g} K" for name, value in own.items())]
        if learned:
            sizes = ", ".join(f"{name} {change(None, line):+.2f} K" for name, line in kept.items())
            parts.append(f"set {learned.name}: {sizes}")
        self.description = "; ".join(filter(None, parts)) or "none"
