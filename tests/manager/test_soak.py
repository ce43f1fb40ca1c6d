from tests.support.soak import soak


def test_a_short_soak(tmp_path):
    figures = soak(tmp_path, count=18, seed=2, mishap_rate=0.25)
    for name in ("daemon MB", "worker MB", "open files"):
        assert figures[name][1] < 1.15 * figures[name][0], figures
