"""Telling systemd how we are: the protocol of sd_notify(3) and sd_watchdog_enabled(3)."""

import math
import os
import socket
import time

from geosonde_daemon.logs import log


class Notifier:
    """Does nothing unless systemd started us."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        period, ours = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        watched = self._address and period.isdigit() and int(period) and os.environ.get("WATCHDOG_PID", ours) == ours
        self._interval = int(period) / 1e6 / 3 if watched else math.inf
        self._due = 0.0 if watched else math.inf

    def send(self, *lines: str) -> None:
        """Send `KEY=value` lines."""
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(1)
                text = "\n".join(" ".join(line.splitlines()) for line in lines)
                channel.sendto(text.encode(errors="replace"), self._address)
        except OSError as error:
            log.warning("cannot notify systemd", reason=str(error))

    def alive(self) -> float:
        """Say, if it is due, that the main loop has turned. Return when it is next due (monotonic)."""
        if time.monotonic() >= self._due:
            self.send("WATCHDOG=1")
            self._due = time.monotonic() + self._interval
        return self._due

    def reloading(self) -> None:
        """Say that a reload has begun."""
        self.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
