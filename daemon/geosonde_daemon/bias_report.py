"""The site's bias corrections, for `geosonde bias` and the API."""

from typing import Any

from geosonde.errors import InputError
from geosonde.settings import Settings
from geosonde_daemon.folders import Folders


def gather(folders: Folders, settings: Settings, count: int) -> dict[str, Any]:
    """Return each satellite's newest sets, newest first, and the name of the one that new slots get."""
    from geosonde.inputs.bias_history import History  # only now, as it imports NumPy
    from geosonde.physics.bias import change

    platforms: dict[str, Any] = {}
    for platform in sorted(path.name for path in folders.bias.glob("*/")):
        history, sets = History(folders.bias, platform), []
        for name in history.names()[::-1][:count]:
            try:
                found = history.read(name)
                typical = {channel: round(change(None, line), 3) for channel, line in found.channels.items()}
                sets.append(found.as_table() | {"typical": typical})
            except InputError as error:
                sets.append({"name": name, "typical": {}, "warnings": [str(error)]})
        pinned, applied = settings.bias_correction.pin.get(platform), settings.bias_correction.apply
        in_use = (pinned or next((each["name"] for each in sets), None)) if applied else None
        slots = len(history.sample_files())
        platforms[platform] = {"in_use": in_use, "pinned": bool(pinned), "sampled_slots": slots, "sets": sets}
    return {"platforms": platforms}


def as_text(report: dict[str, Any]) -> str:
    """Return a report as a table for each satellite."""
    lines = []
    for platform, entry in report["platforms"].items():
        channels = list(dict.fromkeys(name for each in entry["sets"] for name in each["typical"]))
        lines.append(f"{platform}: {entry['sampled_slots']} recent slots sampled; K added to a typical observation")
        lines.append(f"  {'set':16}" + "".join(f"{name:>8}" for name in channels) if channels else "  no set yet")
        for each in entry["sets"]:
            cells = (f"{each['typical'][name]:+8.2f}" if name in each["typical"] else f"{'':8}" for name in channels)
            mark = ("  pinned" if entry["pinned"] else "  in use") * (each["name"] == entry["in_use"])
            lines += [f"  {each['name']}{''.join(cells)}{mark}", *(f"    {warning}" for warning in each["warnings"])]
    return "\n".join(lines) or "No clear sea has been sampled under a real forecast yet."
