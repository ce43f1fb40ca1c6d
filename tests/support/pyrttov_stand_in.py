"""A stand-in for pyrttov that answers with the fast model.

It holds the adapter to the wrapper's published names and shapes, and says nothing of how RTTOV itself behaves.
`VERSION` and `BIAS` are set before this text, where it is used.
"""

from types import SimpleNamespace

import numpy as np

from geosonde.inputs.fitted import load_model
from geosonde.physics import planck, rtm
from geosonde.physics.constants import LEVELS

NEW, BIAS = globals().get("VERSION") == 14, globals().get("BIAS", 0)
_SOLAR = [15700.0, 12300.0, 6100.0]


class RttovError(Exception):
    pass


def gasUnitType(name):  # noqa: N802
    return {"kg_per_kg": 1}[name]


class Profiles:
    __slots__ = ("Angles", "DateTimes", "GasUnits", "O3", "Q", "Skin", "SurfGeom", "SurfType", "T", "shapes")
    __slots__ += ("PHalf", "NearSurface") if NEW else ("P", "S2m")

    def __init__(self, count, levels, *surfaces):
        assert len(surfaces) == NEW
        tails = {"P": (levels,), "PHalf": (levels,), "Angles": (4,), "SurfGeom": (3,), "DateTimes": (6,), "S2m": (6,)}
        tails |= {name: (*surfaces, size) for name, size in {"Skin": 9, "SurfType": 2, "NearSurface": 5}.items()}
        tails |= dict.fromkeys(("T", "Q", "O3"), (levels - NEW,))
        self.shapes = {name: (count, *tail) for name, tail in tails.items()}


class Rttov:
    def __init__(self):
        self.Options = SimpleNamespace()

    def loadInst(self, channels=None):  # noqa: N802
        model = load_model("Meteosat-10")
        self._model = model.select([model.channels[number - 4] for number in channels]) if channels else model
        self.WaveNumbers = [*_SOLAR * (not channels), *self._model.bands[:, 1] / planck.C2]

    def runDirect(self, jacobians=False):  # noqa: N802
        given, needed = self.Profiles, ("O3Data", "ADKBT", "EnableInterp") if NEW else ("OzoneData", "Switchrad")
        assert all(getattr(self.Options, name) for name in (*needed, "StoreTrans"))
        for name in set(given.shapes) & set(Profiles.__slots__):
            assert getattr(given, name).shape == given.shapes[name], name
        levels, count = given.PHalf if NEW else given.P, len(given.T)
        assert self.SurfEmisRefl.shape == (5, count, *[1] * NEW, len(self._model.channels))
        assert given.GasUnits == 1
        ground = levels[:, -1], given.Skin.reshape(count, -1)[:, 0], self.SurfEmisRefl[0].reshape(count, -1)
        pressure = (levels[:, 1:] + levels[:, :-1]) / 2 if NEW else levels
        air, options = np.stack([given.T, given.Q, given.O3], axis=1), {"jacobians": jacobians, "layers": True}
        result = rtm.simulate(self._model, air, *ground, given.Angles[:, 0], pressure=pressure, **options)
        self.BtRefl = result.brightness_temperature + BIAS
        depth = np.pad(np.cumsum(result.optical_depth, axis=-1), [(0, 0), (0, 0), (1, 0)])
        self.TauLevels = np.exp(
            [
                [-np.interp(own, np.minimum(LEVELS, own[-1]), each) for each in rows]
                for own, rows in zip(levels, depth, strict=True)
            ]
        )
        return result

    def runK(self):  # noqa: N802
        result = self.runDirect(jacobians=True)
        self.TK, self.QK, self.O3K = np.moveaxis(result.profile_jacobian, 2, 0)
        skin, emissivity = result.skin_jacobian[..., None] * np.eye(9)[0], result.emissivity_jacobian
        self.SkinK, self.SurfEmisK = (skin[:, None], emissivity[:, None]) if NEW else (skin, emissivity)
