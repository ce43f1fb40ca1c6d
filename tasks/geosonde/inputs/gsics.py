"""Choosing between SEVIRI's nominal calibration and the GSICS one that its headers may carry."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from geosonde.inputs.instrument import Instrument

_PLAUSIBLE = 0.2  # our own: a GSICS gain or offset further than this share from the nominal one is taken as a fault


class Calibration(NamedTuple):
    """What is applied."""

    coefficients: dict[str, dict[str, float]]  # for satpy, in place of the nominal ones
    description: str
    notes: list[str]


NOMINAL = Calibration({}, "nominal", [])
NOT_OFFERED = Calibration({}, "nominal", ["these files carry no GSICS calibration: nominal used"])


def from_header(radiometric: Any, instrument: Instrument, channels: Iterable[str]) -> Calibration:
    """Return GSICS's for each thermal channel that has a sound one in a header's RadiometricProcessing record.

    satpy would fall back without saying so where it is zero, and would apply one that is infinite.
    """
    nominal, feedback = radiometric["Level15ImageCalibration"], radiometric["MPEFCalFeedback"]
    found, lacking = {}, []
    for name in filter(instrument.thermal.__contains__, channels):
        index = instrument.channels[name].number - 1
        gain = float(feedback["GSICSCalCoeff"][index])
        offered = {"gain": gain, "offset": gain * float(feedback["GSICSOffsetCount"][index])}
        usual = float(nominal["CalSlope"][index]), float(nominal["CalOffset"][index])
        if all(abs(new - old) < _PLAUSIBLE * abs(old) for new, old in zip(offered.values(), usual, strict=True)):
            found[name] = offered
        else:
            lacking.append(name)
    notes = [f"no sound GSICS calibration for {', '.join(lacking)}: nominal used"] * bool(lacking)
    partly = f", but nominal for {', '.join(lacking)}" * bool(lacking)
    return Calibration(found, f"GSICS{partly}" if found else "nominal", notes)
