"""`geosonde check`: finding before a start what would stop the daemon after it."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from geosonde.errors import InputError, ServiceError, SettingsError
from geosonde.inputs.instrument import platforms
from geosonde.settings import Settings
from geosonde_daemon import schedule, web
from geosonde_daemon.folders import Folders, is_held
from geosonde_daemon.ledger import Ledger, LedgerDamagedError
from geosonde_daemon.worker import use_writable_code_cache

_FITTED_FILES = "rtm_*.npz", "ishai_*.npz", "background_errors.npz"


class Verdict(NamedTuple):
    """One check's result."""

    subject: str
    passed: bool
    detail: str


def check_startable(settings: Settings) -> None:
    """Raise if settings that fit the schema still cannot be acted on."""
    for name, task in settings.tasks.items():
        if task.cron is not None:
            schedule.cron(name, task.cron)
    extras = [
        ('processing.executor = "dask"', settings.processing.executor == "dask", "distributed", "dask"),
        ("announce.enabled", settings.announce.enabled, "posttroll", "posttroll"),
        ("output.geotiff", any(_wants_geotiff(settings)), "rasterio", "geotiff"),
    ]
    for setting, wanted, module, extra in extras:
        if wanted and not find_spec(module):
            raise SettingsError(f'{setting} needs an extra: pip install "geosonde[{extra}]"')
    if settings.rtm.backend == "rttov":
        from geosonde.inputs.rttov import Installation  # only now, as it imports numba

        try:
            Installation(settings.paths.rttov, settings.paths.rttov_coefficients).module()
        except InputError as error:
            raise SettingsError(str(error)) from error
    for name in ("coefficients", "background_errors", "emissivity_atlas", "rttov", "rttov_coefficients"):
        if (path := getattr(settings.paths, name)) and not path.exists():
            raise SettingsError(f"paths.{name}: {path} does not exist")
    for platform, name in settings.bias_correction.pin.items():
        if not (path := Folders.of(settings.paths).bias / platform / f"{name}.json").exists():
            raise SettingsError(f"bias_correction.pin: {path} does not exist; `geosonde bias` lists the sets")
    if (folder := settings.paths.coefficients) and not any(any(folder.glob(pattern)) for pattern in _FITTED_FILES):
        raise SettingsError(f"paths.coefficients: {folder} holds no file such as {' or '.join(_FITTED_FILES)}")


def _wants_geotiff(settings: Settings) -> Iterator[bool]:
    yield bool(settings.output.geotiff)
    yield from (bool(own.output.get("geotiff")) for own in (*settings.regions.values(), *settings.feeds.values()))


def check_site(settings: Settings) -> Iterator[Verdict]:
    """Yield the verdict of every check. Nothing is changed."""
    folders = Folders.of(settings.paths)
    use_writable_code_cache(Path(tempfile.gettempdir()) / "geosonde-check")
    checks: dict[str, Callable[[], str]] = {
        **{f"{name} folder": partial(_folder, path, settings) for name, path in folders._asdict().items()},
        "ledger": partial(_ledger, folders),
        "http": partial(_port, settings, folders),
        "coefficients": partial(_coefficients, settings),
        **({"rttov": partial(_rttov, settings)} if settings.paths.rttov or settings.rtm.backend == "rttov" else {}),
        **({"emissivity atlas": partial(_atlas, folder)} if (folder := settings.paths.emissivity_atlas) else {}),
        **{f"task {name}": partial(_command, task.command[0]) for name, task in settings.tasks.items()},
    }
    for subject, check in checks.items():
        try:
            yield Verdict(subject, True, check())
        except (InputError, ServiceError, OSError) as error:
            yield Verdict(subject, False, str(error))


def _folder(path: Path, settings: Settings) -> str:
    existing = next(folder for folder in (path, *path.parents) if folder.exists())
    try:
        next(existing.iterdir(), None)
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        is_borrowed = path in Folders.of(settings.paths)[:2] and not settings.retention.import_hours
        if not (is_borrowed and existing == path and error.filename != str(path)):
            raise ServiceError(f"{existing}: cannot be read and written: {error.strerror}") from error
    free = shutil.disk_usage(existing).free / 1e9
    if free < settings.health.min_free_gb:
        raise ServiceError(f"{path}: only {free:.2f} GB free")
    return f"{path}, {free:.0f} GB free" if existing == path else f"{path} will be made"


def _ledger(folders: Folders) -> str:
    if not folders.ledger.exists():
        return "none yet"
    try:
        with Ledger(folders.ledger, read_only=True) as ledger:
            ledger.verify(thorough=True)
    except LedgerDamagedError as error:
        return f"{error}; the daemon will rebuild it"
    return str(folders.ledger)


def _port(settings: Settings, folders: Folders) -> str:
    if is_held(folders.lock):
        return "not tried: the daemon is running"
    web.listen(settings.http).close()
    return f"{settings.http.host}:{settings.http.port} is free"


def _coefficients(settings: Settings) -> str:
    from geosonde.inputs import fitted  # only now, as it imports numba

    fitted.load_climatology()
    folder, usable, lacking = settings.paths.coefficients, [], []
    for platform in platforms():
        files = fitted.Coefficients(platform, folder, settings.paths.background_errors)
        if absent := files.absent():
            lacking.append(absent)
        else:
            _ = files.errors, files.ishai
            usable.append(platform + " (approximate)" * bool(files.model.approximation))
    if not usable:
        raise InputError(f"no satellite has all its files; the first that is missing is {lacking[0]}")
    own = f"; the site's own: {', '.join(sorted(path.name for path in folder.glob('*.npz')))}" if folder else ""
    return ", ".join(usable) + own


def _atlas(folder: Path) -> str:
    from geosonde.inputs import atlas

    names = [atlas.file_for(folder, datetime.now(UTC).replace(month=month, day=1)).name for month in range(1, 13)]
    return f"{names[0]} and the other eleven months"


def _rttov(settings: Settings) -> str:
    from geosonde.inputs.rttov import Installation
    from geosonde.validation.back_ends import compare_with_rttov

    return compare_with_rttov(Installation(settings.paths.rttov, settings.paths.rttov_coefficients))


def _command(program: str) -> str:
    if found := shutil.which(program):
        return found
    raise ServiceError(f"{program}: no such program, or it is not executable")
