"""Simulated images in the true formats of FCI, ABI, AHI and SEVIRI's archive, as far as satpy reads them."""

import bz2
from datetime import timedelta

import netCDF4
import numpy as np
from satpy.readers import ahi_hsd
from satpy.readers.core.seviri import CALIB
from satpy.readers.seviri_l1b_native_hdr import get_native_header, hrit_epilogue, hrit_prologue, native_trailer

from geosonde.inputs.grid import ImageGrid, seviri_disc
from geosonde.inputs.instrument import load_instrument
from geosonde.physics import planck
from geosonde.simulation import hrit_writer
from tests.support.data import real

_FCI_ANGLE, _ABI_ANGLE = 5.58871526031607e-05, 5.6e-05
_FCI_STEP, _ABI_STEP = _FCI_ANGLE * 35786400, _ABI_ANGLE * 35786023
FCI_DISC = ImageGrid(
    0.0, 35786400.0, 6378137.0, 6356752.314, -2784 * _FCI_STEP, 2784 * _FCI_STEP, _FCI_STEP, 5568, 5568
)
ABI_DISC = ImageGrid(
    -75.0, 35786023.0, 6378137.0, 6356752.314, -2712 * _ABI_STEP, 2712 * _ABI_STEP, _ABI_STEP, 5424, 5424, "x"
)
AHI_DISC = ImageGrid(140.7, 35785863.0, 6378137.0, 6356752.3, -5.5e6, 5.5e6, 2000.0, 5500, 5500)
_WAVENUMBER = 1000.0  # any will do, as each file carries its own Planck constants


def _counts(kelvin, largest):
    """Return counts and their gain."""
    radiance = planck.radiance(np.array([planck.C1 * _WAVENUMBER**3, planck.C2 * _WAVENUMBER, 0, 1]), kelvin)
    return np.round(radiance / (gain := 170 / largest)), gain


def _on_disc(values, disc, window, rows, fill):
    """Return some rows of the north-up disc, with `values` in the window."""
    part = np.full((rows.stop - rows.start, disc.columns), fill, np.uint16)
    first, last = max(rows.start, window[0].start), min(rows.stop, window[0].stop)
    if first < last:
        inside = values[first - window[0].start : last - window[0].start]
        part[first - rows.start : last - rows.start, window[1]] = np.nan_to_num(inside, nan=fill)
    return part


def _put(group, name, values, dimensions=(), kind=None, **attributes):
    values = np.asarray(values, kind)
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.createDimension(dimension, size)
    variable = group.createVariable(
        name, values.dtype, dimensions, "zlib", complevel=1, fill_value=attributes.pop("fill", None)
    )
    variable.set_auto_maskandscale(False)
    variable.setncatts(attributes)
    variable[...] = values


def write_fci(folder, time, window, images, chunks):
    """Write some of the 40 chunks. Solar channels have twice the pixels each way."""
    edges, instrument = np.linspace(5568, 0, 41).round().astype(int), load_instrument("fci")
    for chunk in chunks:
        start, cycle = time + timedelta(seconds=14 * chunk - 12), (time.hour * 60 + time.minute) // 10 + 1
        stamps = f"{start:%Y%m%d%H%M%S}_IDPFI_OPE_{start:%Y%m%d%H%M%S}_{start + timedelta(seconds=30):%Y%m%d%H%M%S}"
        name = f"W_XX-EUMETSAT-Darmstadt,IMG+SAT,MTI1+FCI-1C-RRAD-FDHSI-FD--CHK-BODY---NC4E_C_EUMT_{stamps}"
        with netCDF4.Dataset(folder / f"{name}_N__O_{cycle:04d}_{chunk:04d}.nc", "w") as file:
            file.platform = "MTI1"
            state = {"platform_altitude": 35786400.0, "subsatellite_latitude": 0.1, "subsatellite_longitude": -0.3}
            for key, value in state.items():
                _put(file.createGroup("state/platform"), key, [value], ("index",))
            _put(file.createGroup("state/celestial"), "earth_sun_distance", [149597870.7], ("index",))
            others = "subsolar_latitude", "subsolar_longitude", "sun_satellite_distance"
            for key in (
                "index",
                "time",
                "data/swath_direction",
                "data/swath_number",
                *map("state/celestial/".__add__, others),
            ):
                _put(file, key, [1], ("index",))
            mapping = FCI_DISC.grid_mapping | {"inverse_flattening": 298.257223563}
            _put(file.createGroup("data"), "mtg_geos_projection", 0, **mapping)
            for channel in ("vis_04", "vis_05", "vis_09", "nir_13", "nir_22"):  # satpy wants them, and we do not
                _fci_channel(file.createGroup(f"data/{channel}/measured"), np.zeros((1, 1), np.uint16), 1.0, 2, 0)
            for channel, values in images.items():
                fine = 1 if channel in instrument.thermal else 2
                counts, gain = _counts(values, 4000) if fine == 1 else (np.round(values * 30), 1 / 30)
                part = _on_disc(counts, FCI_DISC, window, slice(edges[chunk], edges[chunk - 1]), 65535)[::-1]
                group = file.createGroup(f"data/{channel}/measured")
                _fci_channel(group, part.repeat(fine, 0).repeat(fine, 1), gain, fine, fine * (5568 - edges[chunk - 1]))


def _fci_channel(group, counts, gain, fine, before):
    packing = {"scale_factor": gain, "add_offset": 0.0, "warm_scale_factor": gain, "warm_add_offset": 0.0}
    about = {"ancillary_variables": "pixel_quality", "units": "mW.m-2.sr-1.(cm-1)-1", "long_name": "radiance"}
    _put(group, "effective_radiance", counts, ("y", "x"), fill=65535, valid_range=[0, 4095], **packing, **about)
    _put(group, "pixel_quality", 0 * counts, ("y", "x"), np.uint8)
    _put(group, "index_map", 0 * counts + 1, ("y", "x"))
    angle, middle = _FCI_ANGLE / fine, 2784 * fine + 0.5
    _put(group, "x", np.arange(counts.shape[1]) + 1, ("x",), "i2", scale_factor=-angle, add_offset=angle * middle)
    _put(group, "y", np.arange(len(counts)) + before + 1, ("y",), "i2", scale_factor=angle, add_offset=-angle * middle)
    numbers = {"start_position_row": before + 1, "end_position_row": before + len(counts)}
    conversion = {"coefficient_wavenumber": _WAVENUMBER, "coefficient_a": 1.0, "coefficient_b": 0.0}
    for key, value in (conversion | {"constant_c1": planck.C1, "constant_c2": planck.C2}).items():
        numbers[f"radiance_to_bt_conversion_{key}"] = np.float32(value)
    numbers |= {
        "channel_effective_solar_irradiance": np.float32(100 * np.pi),
        "radiance_unit_conversion_coefficient": 1.0,
    }
    for key, value in numbers.items():
        _put(group, key, value)


def write_abi(folder, time, window, images):
    """Write a mesoscale sector that is just the window."""
    grid, stamp = ABI_DISC.crop(window), f"{time:%Y%j%H%M%S}0"
    for channel in images.keys() & set(load_instrument("abi").thermal):
        with netCDF4.Dataset(folder / f"OR_ABI-L1b-RadM1-M6{channel}_G16_s{stamp}_e{stamp}_c{stamp}.nc", "w") as file:
            file.time_coverage_start = file.time_coverage_end = f"{time:%Y-%m-%dT%H:%M:%S}.0Z"
            counts, gain = _counts(images[channel], 16000)
            packing = {"scale_factor": gain, "add_offset": 0.0, "fill": 16383, "units": "mW m-2 sr-1 (cm-1)-1"}
            _put(file, "Rad", np.nan_to_num(counts, nan=16383), ("y", "x"), "i2", **packing)
            for axis, step in (("x", _ABI_ANGLE), ("y", -_ABI_ANGLE)):
                metres = getattr(grid, axis)
                _put(
                    file, axis, range(len(metres)), (axis,), "i2", scale_factor=step, add_offset=metres[0] / grid.height
                )
            _put(file, "goes_imager_projection", 0, **grid.grid_mapping)
            constants = {"fk1": planck.C1 * _WAVENUMBER**3, "fk2": planck.C2 * _WAVENUMBER, "bc1": 0.0, "bc2": 1.0}
            place = {"subpoint_lat": 0.0, "subpoint_lon": -75.2, "height": 35786.023}
            for prefix, numbers in (("planck_", constants), ("nominal_satellite_", place), ("", {"yaw_flip_flag": 0})):
                for key, value in numbers.items():
                    _put(file, prefix + key, value)


def write_ahi(folder, time, window, images, segments):
    """Write some of a full disc's ten segments, with the header of a real file changed to fit."""
    sample = bz2.decompress(next(real("satellite/ahi_h08_20160706_target").glob("*.bz2")).read_bytes())
    header = bytearray(sample[: int.from_bytes(sample[70:74], "little")])
    starts = [0]
    for _ in range(6):
        starts.append(starts[-1] + int.from_bytes(header[starts[-1] + 1 : starts[-1] + 3], "little"))
    kinds = {0: "BASIC_INFO", 1: "DATA_INFO", 2: "PROJ_INFO", 4: "CAL_INFO", 6: "SEGMENT_INFO"}
    basic, data, projection, calibration, part = (
        np.frombuffer(header, getattr(ahi_hsd, f"_{kind}_TYPE"), 1, starts[block]) for block, kind in kinds.items()
    )
    infrared = np.frombuffer(header, ahi_hsd._IRCAL_INFO_TYPE, 1, starts[4] + calibration.itemsize)
    basic["observation_area"], basic["total_data_length"] = b"FLDK", 550 * 5500 * 2
    basic["observation_timeline"] = int(f"{time:%H%M}")
    basic["observation_start_time"] = basic["observation_end_time"] = 40587 + time.timestamp() / 86400
    data["number_of_columns"], data["number_of_lines"], projection["COFF"], projection["LOFF"] = (
        5500,
        550,
        2750.5,
        2750.5,
    )
    for key, value in {"c0": 0, "c1": 1, "c2": 0}.items():
        infrared[f"{key}_rad2tb_conversion"] = value
    for channel in load_instrument("ahi").thermal:
        counts, gain = _counts(images[channel], 4000)
        calibration["band_number"], calibration["central_wave_length"] = int(channel[1:]), 1e4 / _WAVENUMBER
        calibration["gain_count2rad_conversion"], calibration["offset_count2rad_conversion"] = gain / 10, 0  # per µm
        for segment in segments:
            part["total_number_of_segments"], part["segment_sequence_number"] = 10, segment
            part["first_line_number_of_image_segment"] = 550 * (segment - 1) + 1
            values = _on_disc(counts, AHI_DISC, window, slice(550 * (segment - 1), 550 * segment), 65535)
            name = f"HS_H08_{time:%Y%m%d_%H%M}_{channel}_FLDK_R20_S{segment:02d}10.DAT"
            (folder / name).write_bytes(header + values.astype("<u2").tobytes())


def _seviri_counts(window, images, time):
    """Return each thermal channel's counts by number, south up and east left, and their first line and column."""
    channels = load_instrument("seviri").channels
    counts = {
        channels[name].number: hrit_writer._to_counts(values, CALIB[323][name], channels[name].number, time)[::-1, ::-1]
        for name, values in images.items()
        if channels[name].noise
    }
    return counts, 3713 - window[0].stop, 3713 - window[1].stop


def write_native(folder, time, window, images):
    """Write Meteosat-10's archive file of just the window, whose width must be a multiple of four."""
    (counts, south, east), service = _seviri_counts(window, images, time), hrit_writer.Service()
    (rows, columns), header, trailer = (
        counts[9].shape,
        np.zeros(1, get_native_header(True)),
        np.zeros(1, native_trailer),
    )
    prologue = np.frombuffer(hrit_writer._prologue(service, time, 323), hrit_prologue)
    for name in prologue.dtype.names:
        header["15_DATA_HEADER"][name] = prologue[name]
    for kind, steps in (("VIS_IR", 3.000403165817), ("HRV", 1.000134348869)):
        grid = header["15_DATA_HEADER"]["ImageDescription"][f"ReferenceGrid{kind}"]
        grid["GridOrigin"], grid["LineDirGridStep"], grid["ColumnDirGridStep"] = 2, steps, steps
    trailer["15TRAILER"] = np.frombuffer(hrit_writer._epilogue(service, time), hrit_epilogue)
    first = header["15_MAIN_PRODUCT_HEADER"]
    first["FormatName"]["Name"], first["FormatName"]["Value"], first["QQOV"]["Value"] = (
        "FormatName".ljust(28) + ": ",
        "NATIVE",
        "OK",
    )
    edges = {"SouthLine": south, "NorthLine": south + rows - 1, "EastColumn": east, "WestColumn": east + columns - 1}
    sizes = {"NumberLinesVISIR": rows, "NumberColumnsVISIR": columns, "NumberLinesHRV": 0, "NumberColumnsHRV": 0}
    selection = {f"{key}SelectedRectangle": value for key, value in edges.items()} | {"SelectedBandIDs": "---XXXXXXXX-"}
    for key, value in (selection | sizes).items():
        header["15_SECONDARY_PRODUCT_HEADER"][key]["Value"] = str(value)
    lines = np.zeros((rows, len(counts), 65 + columns * 5 // 4), np.uint8)
    for index, values in enumerate(counts.values()):
        a, b, c, d = values.reshape(-1, 4).T
        packed = np.stack([a >> 2, a << 6 | b >> 4, b << 4 | c >> 6, c << 2 | d >> 8, d], axis=1)
        lines[:, index, 65:] = packed.astype(np.uint8).reshape(rows, -1)
    name = f"MSG3-SEVI-MSG15-0100-NA-{time + timedelta(seconds=763):%Y%m%d%H%M%S}.123000000Z-NA.nat"
    (folder / name).write_bytes(header.tobytes() + lines.tobytes() + trailer.tobytes())


def write_seviri_netcdf(folder, time, window, images):
    """Write Meteosat-10's archive netCDF of just the window."""
    (counts, south, east), disc = _seviri_counts(window, images, time), seviri_disc(0)
    (rows, columns), (day, milliseconds) = counts[9].shape, hrit_writer._day_time(time)
    name = (
        f"W_XX-EUMETSAT-Darmstadt,VIS+IR+HRV+IMAGERY,MSG3+SEVIRI_C_EUMG_{time + timedelta(seconds=10):%Y%m%d%H%M%S}.nc"
    )
    with netCDF4.Dataset(folder / name, "w") as file:
        file.setncatts({
            "equatorial_radius": 6378.169, "north_polar_radius": 6356.5838, "south_polar_radius": 6356.5838,
            "longitude_of_SSP": 0.0, "nominal_longitude": 0.0, "satellite_id": 323, "type_of_earth_model": "0x02",
            "vis_ir_grid_origin": "0x02", "vis_ir_column_dir_grid_step": disc.step / 1000,
            "vis_ir_line_dir_grid_step": disc.step / 1000, "nominal_image_scanning": "T", "reduced_scanning": "F",
            "true_repeat_cycle_start_day": day, "true_repeat_cycle_start_mi_sec": milliseconds,
            "planned_repeat_cycle_end_day": day, "planned_repeat_cycle_end_mi_sec": milliseconds + 900_000,
            "south_most_line": south, "north_most_line": south + rows - 1,
            "east_most_pixel": east, "west_most_pixel": east + columns - 1,
        })  # fmt: skip
        axes, by_line = ("num_rows_vis_ir", "num_columns_vis_ir"), ("num_rows_vis_ir", "channels_vis_ir_dim")
        for number, values in counts.items():
            slope = hrit_writer._SLOPES[number - 1]
            about = {"comment": "", "long_name": "", "valid_min": 0, "valid_max": 1023}
            _put(file, f"ch{number}", values[:, ::-1], axes, "i2", scale_factor=slope, add_offset=-51 * slope, **about)
        _put(file, "planned_chan_processing", np.full(12, 2), ("channels_dim",))
        numbers = {"l10_line_mean_acquisition_time_day": day, "l10_line_mean_acquisition_msec": milliseconds}
        for key, value in (numbers | {f"line_{key}": 1 for key in _LINE_FLAGS}).items():
            _put(file, f"channel_data_visir_data_{key}", np.full((rows, 11), value), by_line)
        for axis in "xyz":
            _put(file, f"orbit_polynomial_{axis}", [[84328.0 * (axis == "x"), *[0] * 7]] * 2, ("orbits", "terms"))
        for end, later in (("start", -1), ("end", 1)):
            _put(file, f"orbit_polynomial_{end}_time_day", [day + later] * 2, ("orbits",))
            _put(file, f"orbit_polynomial_{end}_time_msec", [0, 0], ("orbits",))


_LINE_FLAGS = "validity", "geometric_quality", "radiometric_quality"
