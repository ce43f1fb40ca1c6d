"""The files that `geosonde train` fits: versioned NumPy archives, shipped in `data/` or supplied by a site."""

import hashlib
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from geosonde.errors import InputError
from geosonde.files import written_aside
from geosonde.inputs.instrument import DATA, instrument_on, platforms
from geosonde.inputs.rttov import Installation, through_rttov
from geosonde.physics import derived, first_guess
from geosonde.physics.background_errors import BackgroundErrors
from geosonde.physics.climatology import Climatology
from geosonde.physics.constants import N_LEVELS, Array
from geosonde.physics.emissivity import Emissivities
from geosonde.physics.eof_retrieval import Eofs
from geosonde.physics.first_guess import Regression
from geosonde.physics.rtm import FastModel

FORMAT = 1
ERRORS_FILE = "background_errors.npz"


class ErrorModel(NamedTuple):
    """The forecast's errors, and what makes GII's standard errors true."""

    name: str
    covariances: BackgroundErrors
    calibration: Array  # (sea or land, quantity of `derived.NAMES`): factors on the linear standard errors


class IshaiFit(NamedTuple):
    """iSHAI's coefficients for one satellite."""

    name: str
    air: Regression
    ozone: Regression
    eofs: Eofs
    calibration: Array  # as in `ErrorModel`


class Coefficients:
    """One platform's fitted files. A kind of file comes from a site's folder if that has any of the kind."""

    def __init__(
        self,
        platform: str,
        folder: Path | None = None,
        background_errors: Path | None = None,
        rttov: Installation | None = None,
    ) -> None:
        self.platform, self._folder, self._errors, self._rttov = platform, folder, background_errors, rttov

    @cached_property
    def model(self) -> FastModel:
        """The radiative transfer model."""
        if self._rttov:
            return through_rttov(load_model(self.platform), self.platform, self._rttov)
        return load_model(self.platform, self._source("rtm_*.npz"))

    @cached_property
    def errors(self) -> ErrorModel:
        """The forecast's errors."""
        return load_errors(self._errors or self._source(ERRORS_FILE) / ERRORS_FILE)

    @cached_property
    def ishai(self) -> IshaiFit:
        """The regressions and EOFs."""
        return load_ishai(_own_or_borrowed(ishai_file, self._source("ishai_*.npz"), self.platform))

    def emissivities(self, channels: tuple[str, ...]) -> Emissivities:
        """Return the surface emissivities of these channels."""
        return load_emissivities(self.platform, channels)

    def absent(self) -> Path | None:
        """Return a file that this platform lacks, if it does."""
        paths = (
            _own_or_borrowed(model_file, self._source("rtm_*.npz"), self.platform),
            _own_or_borrowed(ishai_file, self._source("ishai_*.npz"), self.platform),
        )
        return next((path for path in paths if not path.exists()), None)

    def _source(self, pattern: str) -> Path:
        return self._folder if self._folder and any(self._folder.glob(pattern)) else DATA


def save_fitted(path: Path, credit: str, **arrays: Array | str | tuple[str, ...]) -> None:
    """Write arrays with the format's version and the credit that their sources are due."""
    with written_aside(path) as staging, staging.open("wb") as file:  # a daemon may be reading the old one
        np.savez_compressed(file, allow_pickle=False, format=FORMAT, credit=credit, **arrays)


def read_fitted(path: Path, *names: str, optional: Mapping[str, Array] | None = None) -> list[Array]:
    """Return the named arrays of a fitted file, then the `optional` ones, or their defaults."""
    try:
        with np.load(path) as archive:
            if int(archive["format"]) > FORMAT:
                raise InputError(f"it has format {archive['format']}, and this geosonde reads up to {FORMAT}")
            return [archive[name] for name in names] + [archive.get(*item) for item in (optional or {}).items()]
    except (OSError, ValueError, KeyError, EOFError, TypeError, BadZipFile) as error:
        raise InputError(f"{path}: cannot be used as a geosonde coefficient file: {error}") from error


def model_file(folder: Path, platform: str) -> Path:
    """Return where a platform's fast-model coefficients lie in a folder."""
    return folder / f"rtm_{platform}.npz"


def ishai_file(folder: Path, platform: str) -> Path:
    """Return where a platform's iSHAI coefficients lie in a folder."""
    return folder / f"ishai_{platform}.npz"


def load_model(platform: str, folder: Path | None = None) -> FastModel:
    """Return a platform's fast model, from a site's folder or from the package."""
    path = _own_or_borrowed(model_file, folder or DATA, platform)
    numbers = "bands", "reference", "ozone_limits", "exponents", "coefficients"
    approximation, channels, *arrays = read_fitted(path, "approximation", "channels", *numbers)
    if path != model_file(folder or DATA, platform):
        approximation = np.array(f"approximate: those of {platforms()[platform].like} stand in for {platform}'s")
    return FastModel(_name_of(path), str(approximation), tuple(channels.tolist()), *arrays)  # type: ignore[arg-type]


@cache
def load_climatology() -> Climatology:
    """Return the shipped climatology."""
    return Climatology(*read_fitted(DATA / "climatology.npz", "coefficients"))


@cache
def load_emissivities(platform: str, channels: tuple[str, ...]) -> Emissivities:
    """Return the surface emissivities of these channels."""
    path = DATA / f"emissivity_{instrument_on(platform).name}.npz"
    names, *tables = read_fitted(path, "channels", *Emissivities._fields)
    columns = [names.tolist().index(channel) for channel in channels]
    return Emissivities(*(table[..., columns].astype(np.float32) for table in tables))


def load_errors(path: Path) -> ErrorModel:
    """Return a file's covariances. Without a calibration of their own, the standard errors are the linear ones."""
    required, optional = BackgroundErrors._fields[:3], BackgroundErrors._field_defaults | _NO_CALIBRATION
    *matrices, zones, names, factors = read_fitted(path, *required, optional=optional)
    if zones.shape != optional["zones"].shape or not np.all((zones > 0) & np.isfinite(zones)):
        raise InputError(f"{path}: zones is not an array of 3 × {N_LEVELS} × 8 positive factors")
    for name, matrix in zip(required, matrices, strict=True):
        square = matrix.shape == (N_LEVELS, N_LEVELS) and matrix.dtype.kind in "fi" and np.isfinite(matrix).all()
        if not square or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < -1e-6 * matrix.max():
            raise InputError(f"{path}: {name} is not a {N_LEVELS} × {N_LEVELS} covariance matrix")
    covariances = BackgroundErrors(*(matrix.astype(np.float32) for matrix in (*matrices, zones)))
    return ErrorModel(_name_of(path), covariances, _calibration(path, names, factors))


def save_errors(path: Path, credit: str, errors: ErrorModel) -> None:
    """Write what `load_errors` reads."""
    save_fitted(path, credit, **errors.covariances._asdict(), calibrated=derived.NAMES, calibration=errors.calibration)


def load_ishai(path: Path) -> IshaiFit:
    """Return a file's regressions and EOFs."""
    *arrays, names, factors = read_fitted(path, *_ISHAI_ARRAYS, "calibrated", "calibration")
    air, ozone, eofs = Regression(*arrays[:2]), Regression(*arrays[2:4]), Eofs(*arrays[4:])
    shapes = [array.shape for array in (*air, *ozone)] + [array.shape[:1] for array in eofs]
    if shapes != [*first_guess.SHAPES, (N_LEVELS,), (N_LEVELS,)] or not all(np.isfinite(a).all() for a in arrays):
        raise InputError(f"{path}: its regressions or EOFs are not those that `geosonde train retrieval` writes")
    return IshaiFit(_name_of(path), air, ozone, eofs, _calibration(path, names, factors))


def save_ishai(path: Path, credit: str, fit: IshaiFit) -> None:
    """Write what `load_ishai` reads."""
    arrays = dict(zip(_ISHAI_ARRAYS, (*fit.air, *fit.ozone, *fit.eofs), strict=True))
    save_fitted(path, credit, **arrays, calibrated=derived.NAMES, calibration=fit.calibration)


_ISHAI_ARRAYS = "air_limits", "air", "ozone_limits", "ozone", "temperature_eofs", "log_humidity_eofs"
_NO_CALIBRATION = {"calibrated": np.array([], str), "calibration": np.ones((2, 0))}


def _own_or_borrowed(file: Callable[[Path, str], Path], folder: Path, platform: str) -> Path:
    own, like = file(folder, platform), instrument_on(platform).platforms[platform].like
    return file(folder, like) if like and not own.exists() else own


def _calibration(path: Path, names: Array, factors: Array) -> Array:
    """Return the factors in the order of `derived.NAMES`. They are stored by name, so that the list can grow."""
    if factors.shape != (2, len(names)) or not np.all((factors > 0) & np.isfinite(factors)):
        raise InputError(f"{path}: calibration is not two rows of positive factors, one for each name in calibrated")
    by_name = dict(zip(names.tolist(), factors.T, strict=True))
    return np.array([by_name.get(name, (1, 1)) for name in derived.NAMES], np.float32).T


def _name_of(path: Path) -> str:
    """Return what products call a file: one name for the same content, and another for any other."""
    return f"{path.stem}-{hashlib.sha256(path.read_bytes()).hexdigest()[:8]}"
