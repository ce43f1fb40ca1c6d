"""`geosonde status`: the recent slots, and what any that is not done waits for."""

from typing import Any

from geosonde_daemon import views
from geosonde_daemon.folders import Folders, is_held
from geosonde_daemon.ledger import Ledger
from geosonde_daemon.records import NWP, JobKey, State

_MOST_OPEN = 200


def gather(folders: Folders, count: int) -> dict[str, Any]:
    """Return the status, ready for JSON."""
    report: dict[str, Any] = {"running": is_held(folders.lock), "failed": False, "slots": [], "forecasts": []}
    if not folders.ledger.exists():
        return report
    with Ledger(folders.ledger, read_only=True) as ledger:
        if ledger.is_new:
            return report
        slots = ledger.recent_slots(count) | ledger.open_slots(_MOST_OPEN)
        forecasts = ledger.recent_forecasts(count)
    newest: dict[tuple[str, str], State] = {}
    for slot, record in slots.items():
        if record.state in (State.DONE, State.FAILED):
            newest.setdefault((slot.platform, slot.region), record.state)
    return report | {
        "failed": State.FAILED in newest.values(),
        "slots": [views.slot_view(*item) for item in slots.items()],
        "forecasts": [views.job_view(JobKey(NWP, path), job) for path, job in forecasts.items()],
    }


def as_text(report: dict[str, Any]) -> str:
    """Return the status for a person."""
    lines = [f"The daemon is {'running' if report['running'] else 'not running'}.", "", "Slots, newest first:"]
    width = max((len(slot["platform"] + slot["region"]) + 1 for slot in report["slots"]), default=0)
    for slot in report["slots"]:
        running = [job["step"] for job in slot["jobs"] if job["state"] == State.RUNNING]
        detail = ", ".join(running if slot["state"] == State.RUNNING else slot["products"])
        where = f"{slot['platform']} {slot['region']}"
        lines.append(f"  {slot['slot'][:16].replace('T', ' ')}  {where:{width}}  {_describe(slot, detail)}")
    lines += ["  none yet"] * (not report["slots"]) + ["", "Forecast files:"]
    lines += [f"  {job['file'].rpartition('/')[2]}  {_describe(job, job['summary'])}" for job in report["forecasts"]]
    return "\n".join(lines + ["  none yet"] * (not report["forecasts"]))


def _describe(item: dict[str, Any], detail: str) -> str:
    if item["state"] == State.WAITING:
        return f"waiting for {item['reason'] or 'the daemon'}"
    flagged = f" (degraded: {'; '.join(item['degradation'])})" if item["degradation"] and not item["reason"] else ""
    return ": ".join(filter(None, [item["state"], item["reason"] or detail])) + flagged
