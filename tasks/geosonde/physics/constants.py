"""Physical constants and the fixed pressure levels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

GRAVITY = 9.80665  # m s-2
R_DRY = 287.04  # J kg-1 K-1
CP_DRY = 1005.7  # J kg-1 K-1
LATENT_HEAT = 2.501e6  # J kg-1, of vaporisation at 0 °C
EPSILON = 0.622  # molar mass of water over that of dry air
STANDARD_PRESSURE = 1013.25  # hPa, at sea level
FREEZING = 273.15  # K
LAPSE_RATE = 0.0065  # K m-1, ICAO standard atmosphere
LAPSE_EXPONENT = R_DRY * LAPSE_RATE / GRAVITY  # T ∝ p ** this, at that lapse rate

# GII ATBD 3.5.7.1 and eq. 24
WATER_PPMV = 1.60771704e6  # per kg/kg of mixing ratio
OZONE_PPMV = 6.03504e5  # per kg/kg
DOBSON_UNIT = 21.4e-6  # kg m-2

# hPa, top first. These are RTTOV's 54 levels, so that its coefficients and covariances line up with ours.
LEVELS = np.array([
    0.0050, 0.0131, 0.0304, 0.0644, 0.1263, 0.2324, 0.4052, 0.6749, 1.0801, 1.6691, 2.5011, 3.6462, 5.1864, 7.2150,
    9.8368, 13.1672, 17.3308, 22.4601, 28.6937, 36.1735, 45.0430, 55.4433, 67.5109, 81.3744, 97.1505, 114.9415,
    134.8318, 156.8846, 181.1394, 207.6092, 236.2784, 267.1012, 300.0000, 334.8648, 371.5529, 409.8893, 449.6677,
    490.6516, 532.5769, 575.1538, 618.0706, 660.9965, 703.5863, 745.4841, 786.3278, 825.7546, 863.4047, 898.9275,
    931.9853, 962.2587, 989.4510, 1013.2923, 1033.5436, 1050.0000,
])  # fmt: skip
N_LEVELS = len(LEVELS)
N_LAYERS = N_LEVELS - 1
WIND_LEVELS = np.array([100.0, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000])  # hPa, of forecast winds

# Profiles travel as one (profile, quantity, level) array with the quantities in this order.
TEMPERATURE, HUMIDITY, OZONE = 0, 1, 2
