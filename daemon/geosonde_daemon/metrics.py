"""What Prometheus reads. etc/alerts.yml has rules for it."""

from collections.abc import Collection, Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from geosonde.steps.task import Slot
from geosonde_daemon.health import ALARMS
from geosonde_daemon.journal import Observer
from geosonde_daemon.records import Job, JobKey, SlotRecord, State
from geosonde_daemon.worker import Result

_SECONDS = 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 900, 1800, 3600


class Metrics(Observer):
    """The daemon's counters. Gauges describe the newest slot that was made of each platform and region."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        line, product = ["platform", "region"], ["platform", "region", "product"]

        def gauge(name: str, text: str, labels: Collection[str] = ()) -> Gauge:
            return Gauge(f"geosonde_{name}", text, labels, registry=registry)

        def histogram(name: str, text: str, labels: Collection[str]) -> Histogram:
            return Histogram(f"geosonde_{name}", text, labels, buckets=_SECONDS, registry=registry)

        self._jobs = Counter("geosonde_jobs", "Attempts that ended", ["step", "result"], registry=registry)
        self._slots = Counter("geosonde_slots", "Slots that ended", [*line, "state"], registry=registry)
        self._job_time = histogram("job_seconds", "How long jobs took", ["step"])
        self._latency = histogram("latency_seconds", "From a slot's last file to its last product", line)
        self._slot_time = gauge("slot_timestamp_seconds", "The nominal time of the newest slot", line)
        self._completeness = gauge("completeness_ratio", "The share of its files that came whole", line)
        self._degraded = gauge("degraded", "1 if its products are flagged", line)
        self._convergence = gauge("convergence_ratio", "The share of attempted fields that were retrieved", product)
        self._residual = gauge("residual_kelvin", "The median residual of those retrieved", product)
        self._departure = gauge("departure_kelvin", "Median observed less simulated over clear sea", [*line, "channel"])
        self._alarm = gauge("alarm", "1 while a health check fails", ["check"])
        self._free = gauge("free_bytes", "Free space", ["folder"])
        self.open_slots = gauge("open_slots", "Slots that are waiting or running")
        self.quarantined = gauge("quarantined_files", "Files moved to quarantine since the start")
        self.forecast_until = gauge("forecast_until_timestamp_seconds", "The last valid time that is stored")
        self._newest: dict[tuple[str, str], Slot] = {}

    def job_changed(self, key: JobKey, job: Job, result: Result | None) -> None:
        """Count an attempt."""
        if result or job.state is State.FAILED:
            self._jobs.labels(key.step, job.state if job.state.is_final else "retried").inc()
        if job.state is State.DONE and job.seconds is not None:
            self._job_time.labels(key.step).observe(job.seconds)

    def slot_changed(self, slot: Slot, record: SlotRecord) -> None:
        """Count a slot, and describe it if it is the newest."""
        line = slot.platform, slot.region
        if record.state.is_final:
            self._slots.labels(*line, record.state).inc()
        if record.state is not State.DONE or record.closed is None or record.arrived is None:
            return
        self._latency.labels(*line).observe(max(record.closed - record.arrived, 0))
        if slot.time < self._newest.get(line, slot).time:
            return
        self._newest[line] = slot
        self._slot_time.labels(*line).set(slot.time.timestamp())
        self._completeness.labels(*line).set(record.completeness)
        self._degraded.labels(*line).set(bool(record.degradation))
        for step, job in record.jobs.items():
            details = job.outcome.details if job.outcome else {}
            for channel, departure in details.get("departures", {}).items():
                self._departure.labels(*line, channel).set(departure)
            if "attempted" in details:
                share = details["retrieved"] / details["attempted"] if details["attempted"] else float("nan")
                self._convergence.labels(*line, step).set(share)
                self._residual.labels(*line, step).set(details.get("residual", float("nan")))

    def render(self, raised: Collection[str], free: Mapping[str, int]) -> bytes:
        """Return the exposition text, given the alarms that are raised and the free space."""
        for check in ALARMS:
            self._alarm.labels(check).set(check in raised)
        for name, space in free.items():
            self._free.labels(name).set(space)
        return generate_latest(self._registry)
