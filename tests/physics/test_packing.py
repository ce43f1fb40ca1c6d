import numpy as np

from geosonde.physics.packing import add_packed_rows, pack


def unpack(codes):
    values = np.zeros(codes.shape, np.float32)
    add_packed_rows(values, codes, np.arange(len(codes))[:, None], np.ones((len(codes), 1)))
    return values.reshape(-1, 3, 54)


def test_profiles_come_back_within_the_stated_limits_and_gaps_stay_gaps():
    random = np.random.default_rng(0)
    profiles = np.exp(random.uniform(np.log(3e-11), np.log(0.12), (2000, 3, 54))).astype("f4")
    profiles[:, 0] = random.uniform(100.01, 399.99, (2000, 54))
    profiles[5, 1], profiles[6, 0, 3] = np.nan, -np.nan
    again = unpack(pack(profiles))
    np.testing.assert_allclose(again[:, 0], profiles[:, 0], rtol=0, atol=0.004)
    np.testing.assert_allclose(again[:, 1:], profiles[:, 1:], rtol=2.5e-4)
    assert abs(np.nanmean(again[:, 1:] / profiles[:, 1:], dtype=float) - 1) < 1e-6


def test_values_out_of_range_take_the_nearest_end_and_do_not_wrap():
    again = unpack(pack(np.broadcast_to(np.array([-1, 0, 1e9], "f4")[:, None, None], (3, 3, 54))))
    np.testing.assert_allclose(again[:, :2, 0], [[100, 2**-35], [100, 2**-35], [400, 0.125]], rtol=1e-3)
