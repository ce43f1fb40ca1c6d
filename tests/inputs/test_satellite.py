import bz2
import random

import numpy as np
import pytest
import satpy

from geosonde.errors import CutOffError, InputError
from geosonde.inputs import hrit_files
from geosonde.inputs.area import Area
from geosonde.inputs.grid import region_window, seviri_disc
from geosonde.inputs.hrit import read_hrit
from geosonde.inputs.terrain import Terrain
from geosonde.physics.emissivity import BARREN, LAKE, SEA
from geosonde.simulation.feed import deliver
from tests.support.data import real
from tests.support.site import AREA, at

ACROSS_SEGMENTS = Area(south=40, north=48, west=-5, east=10)


def read(folder, files, area):
    (scratch := folder / "scratch").mkdir()
    scene, losses = read_hrit(list(files), area, scratch, 2)
    return scene, {name: np.asarray(values) for name, values in scene.channels.items()}, losses


def test_written_files_read_back_within_a_count(tmp_path, supply):
    deliver(supply.feed.slot(at(48)), tmp_path / "in")
    scene, channels, _ = read(tmp_path, (tmp_path / "in").iterdir(), Area(**AREA))
    assert (scene.simulated, scene.degradation) == (True, [])
    assert scene.position == pytest.approx(supply.feed.service.position, abs=50)
    for name, image in supply.feed.images(at(48)).items():
        np.testing.assert_allclose(channels[name], image, atol=0.6 if name == "IR_039" else 0.2)


@pytest.mark.parametrize(
    ("folder", "time", "channel", "area"),
    [
        ("msg4_20200906_hrit", "0030", "IR_108", ACROSS_SEGMENTS),
        ("msg1_iodc_20170201_hrit", "1200", "WV_073", Area(latitude=0, longitude=50, width=101, height=80)),
        ("msg2_20100119_hrit", "1200", "IR_108", Area(south=47, north=55, west=0, east=15)),
        ("msg2_rss_20160428_hrit", "1230", "VIS006", Area(south=47, north=55, west=0, east=15)),
    ],
)
def test_real_files_give_satpys_values_at_satpys_places(tmp_path, folder, time, channel, area):
    files = [
        path for path in real(f"satellite/{folder}").glob(f"*{time}-*") if channel in path.name or "-_____" in path.name
    ]
    scene, channels, _ = read(tmp_path, files, area)
    whole = satpy.Scene([str(path) for path in files], reader="seviri_l1b_hrit")
    whole.load([channel])
    latitude, longitude = scene.grid.locate()
    area = whole[channel].attrs["area"]
    columns, rows = area.get_array_coordinates_from_lonlat(longitude, latitude)
    assert np.abs([rows - rows.round(), columns - columns.round()]).max() < 0.01
    assert np.isfinite(channels[channel]).all()
    np.testing.assert_array_equal(
        channels[channel], whole[channel].values[rows.round().astype(int), columns.round().astype(int)]
    )


def test_a_damaged_segment_is_a_flagged_gap_and_moves_nothing(tmp_path):
    files = sorted(real("satellite/msg4_20200906_hrit").glob("*0030-*"))
    (tmp_path / "whole").mkdir()
    _, expected, _ = read(tmp_path / "whole", files, ACROSS_SEGMENTS)
    cut, swapped, absent = (
        next(path for path in files if part in path.name)
        for part in ("108___-000007", "120___-000007", "087___-000008")
    )
    (tmp_path / cut.name).write_bytes(cut.read_bytes()[:500_000])
    (tmp_path / swapped.name).write_bytes(swapped.with_name(swapped.name.replace("07___", "08___")).read_bytes())
    given = [tmp_path / path.name if path in (cut, swapped) else path for path in files if path != absent]
    scene, channels, losses = read(tmp_path, given, ACROSS_SEGMENTS)

    border = 464 - region_window(ACROSS_SEGMENTS, seviri_disc(0))[0].start
    expected["IR_108"][border:] = expected["IR_120"][border:] = expected["IR_087"][:border] = np.nan
    for name, values in expected.items():
        np.testing.assert_array_equal(channels[name], values)
    notes = "; ".join(scene.degradation)
    assert "IR_087 segment 8 missing" in notes
    assert f"IR_108 segment 7 missing ({tmp_path / cut.name}: cut off" in notes
    assert list(losses.damaged) == [str(tmp_path / swapped.name)]


@pytest.mark.parametrize("damage", ["cut", "scrambled"])
def test_a_damaged_wavelet_segment_costs_only_itself(tmp_path, damage):
    files = sorted(real("satellite/msg2_20100119_hrit").iterdir())
    victim = next(path for path in files if "IR_108" in path.name)
    content = victim.read_bytes()
    (tmp_path / victim.name).write_bytes(
        content[:-999] if damage == "cut" else content[:60_000] + random.Random(1).randbytes(999) + content[60_999:]
    )
    scene, channels, _ = read(
        tmp_path,
        [tmp_path / path.name if path == victim else path for path in files],
        Area(south=47, north=55, west=0, east=15),
    )
    assert np.isfinite(channels["IR_134"]).all()
    assert "IR_108 segment 8 missing (" in "; ".join(scene.degradation)


def test_a_whole_copy_stands_in_for_a_cut_one(tmp_path, supply):
    files = supply.slot(1)
    name = next(name for name in files if "IR_108" in name)
    deliver(files | {name: files[name][:9000], f"{name}.bz2": bz2.compress(files[name])}, tmp_path / "in")
    scene, channels, _ = read(tmp_path, (tmp_path / "in").iterdir(), Area(**AREA))
    assert scene.degradation == []
    assert np.isfinite(channels["IR_108"]).all()


def test_no_image_without_the_epilogue(tmp_path, supply):
    deliver({name: data for name, data in supply.slot(1).items() if "EPI" not in name}, tmp_path / "in")
    with pytest.raises(InputError, match="no epilogue"):
        read(tmp_path, (tmp_path / "in").iterdir(), Area(**AREA))


@pytest.mark.parametrize("suffix", ["", ".bz2"])
def test_a_file_is_whole_only_with_its_last_byte(tmp_path, supply, suffix):
    chance = random.Random(0)
    for name, content in supply.slot(1).items():
        content, path = bz2.compress(content) if suffix else content, tmp_path / (name + suffix)
        for size in (0, 2, 15, chance.randrange(len(content)), len(content) - 1):
            path.write_bytes(content[:size])
            with pytest.raises(CutOffError):
                hrit_files.check_whole(path)
        path.write_bytes(content)
        hrit_files.check_whole(path)


def test_regions():
    disc = seviri_disc(0)
    rows, columns = region_window(Area(latitude=0, longitude=0, width=5, height=3), disc)
    assert (rows, columns) == (slice(1855, 1858), slice(1854, 1859))
    assert list(hrit_files.segments_for(region_window(Area(south=1, north=12, west=-5, east=5), disc)[0])) == [5]
    assert region_window(Area(south=-20, north=20, west=150, east=-150), disc) is None
    assert region_window(Area(south=-90, north=90, west=-180, east=180), disc)[1].start < 60


def test_terrain_of_known_places():
    places = {"Atlantic": (0, -25), "Sahara": (24, 12), "Victoria": (-1, 33), "Tibet": (33, 88), "Paris": (48.8, 2.3)}
    terrain, position = Terrain(), np.array(list(places.values()), float).T
    assert terrain.cover(*position)[:3].tolist() == [SEA, BARREN, LAKE]
    np.testing.assert_allclose(terrain.elevation(*position)[2:], [1135, 4900, 70], rtol=0.1, atol=50)
