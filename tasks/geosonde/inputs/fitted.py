"""The files that `geosonde train` fits: versioned NumPy archives, shipped in `data/` or supplied by a site."""

import hashlib
from functools import cache
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.instrument import DATA, instrument_on
from geosonde.physics.background_errors import BackgroundErrors, modelled_errors
from geosonde.physics.climatology import Climatology
from geosonde.physics.constants import N_LEVELS, Array
from geosonde.physics.emissivity import Emissivities
from geosonde.physics.rtm import FastModel

FORMAT = 1


def save_fitted(path: Path, credit: str, **arrays: Array | str | tuple[str, ...]) -> None:
    """Write arrays with the format's version and the credit that their sources are due."""
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(path, allow_pickle=False, format=FORMAT, credit=credit, **arrays)


def read_fitted(path: Path, *names: str) -> list[Array]:
    """Return the named arrays of a fitted file."""
    try:
        with np.load(path) as archive:
            if int(archive["format"]) > FORMAT:
                raise InputError(f"it has format {archive['format']}, and this geosonde reads up to {FORMAT}")
            return [archive[name] for name in names]
    except (OSError, ValueError, KeyError, EOFError, TypeError, BadZipFile) as error:
        raise InputError(f"{path}: cannot be used as a geosonde coefficient file: {error}") from error


def model_file(folder: Path, platform: str) -> Path:
    """Return where a platform's fast-model coefficients lie in a folder."""
    return folder / f"rtm_{platform}.npz"


def load_model(platform: str, folder: Path | None = None) -> FastModel:
    """Return a platform's fast model, from a site's folder or from the package."""
    instrument_on(platform)
    path = model_file(folder or DATA, platform)
    numbers = "bands", "reference", "ozone_limits", "exponents", "coefficients"
    approximation, channels, *arrays = read_fitted(path, "approximation", "channels", *numbers)
    name = f"{path.stem}-{hashlib.sha256(path.read_bytes()).hexdigest()[:8]}"
    return FastModel(name, str(approximation), tuple(channels.tolist()), *arrays)


@cache
def load_climatology() -> Climatology:
    """Return the shipped climatology."""
    return Climatology(*read_fitted(DATA / "climatology.npz", "coefficients"))


def load_emissivities(platform: str, channels: tuple[str, ...]) -> Emissivities:
    """Return the surface emissivities of these channels."""
    path = DATA / f"emissivity_{instrument_on(platform).name}.npz"
    names, *tables = read_fitted(path, "channels", *Emissivities._fields)
    columns = [names.tolist().index(channel) for channel in channels]
    return Emissivities(*(table[..., columns].astype(np.float32) for table in tables))


def load_background_errors(path: Path | None) -> BackgroundErrors:
    """Return a site's covariances, or without a file our modelled ones."""
    if path is None:
        return modelled_errors()
    errors = BackgroundErrors(*read_fitted(path, *BackgroundErrors._fields))
    for name, matrix in errors._asdict().items():
        square = matrix.shape == (N_LEVELS, N_LEVELS) and matrix.dtype.kind in "fi" and np.isfinite(matrix).all()
        if not square or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] < -1e-6 * matrix.max():
            raise InputError(f"{path}: {name} is not a {N_LEVELS} × {N_LEVELS} covariance matrix")
    return BackgroundErrors(*(matrix.astype(np.float32) for matrix in errors))
