"""The schema of the settings. etc/geosonde.toml explains each one, and a test keeps the two alike."""

import difflib
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, model_validator

from geosonde.inputs.area import Area
from geosonde.inputs.instrument import instrument_on, role_of
from geosonde.steps import PRODUCTS, USUAL_PRODUCTS, steps_for

FORMAT = 1


def _thermal_channel(name: str) -> str:
    role_of(name)
    return name


def _platform(name: str) -> str:
    instrument_on(name)
    return name


def _product(name: str) -> str:
    if name not in PRODUCTS:
        raise ValueError(f"{name!r} is not a product; known: {', '.join(PRODUCTS)}")
    return name


def _layer(name: str) -> str:
    from geosonde.outputs.layers import LAYERS  # only now, as it imports NumPy

    if name not in LAYERS:
        raise ValueError(
            f"{name!r} is not a layer; nearest: {', '.join(difflib.get_close_matches(name, LAYERS, 3, 0))}"
        )
    return name


def _box(area: Area) -> Area:
    if area.south is None:
        raise ValueError("give south, north, west and east")
    return area


def _grib_keys(keys: dict[str, Any]) -> dict[str, Any]:
    if not keys.keys() - {"scale", "offset"}:
        raise ValueError('give the ecCodes keys that pick the field, such as shortName = "skt"')
    if any(isinstance(keys.get(name), str) for name in ("scale", "offset")) or keys.get("scale") == 0:
        raise ValueError("scale and offset must be numbers, and scale not 0")
    return keys


Parameter = Literal[
    "temperature", "specific_humidity", "relative_humidity", "ozone", "u", "v", "height", "pressure",
    "surface_pressure", "log_surface_pressure", "sea_level_pressure", "skin_temperature", "land", "elevation",
    "total_ozone",
]  # fmt: skip
Channel = Annotated[str, AfterValidator(_thermal_channel)]
Platform = Annotated[str, AfterValidator(_platform)]
Product = Annotated[str, AfterValidator(_product)]
# Underscores separate the fields of a product's file name.
RegionName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][A-Za-z0-9-]{0,39}$")]
Number = Annotated[float, Field(strict=True)]  # strict, or `true` would pass for 1
Whole = Annotated[int, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
Span = Annotated[Number, Field(ge=0, le=1e9)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class _Overrides(_Section):
    """What a feed or a region may set for itself. The sections are checked when `Settings.for_slot` merges them."""

    products: Annotated[tuple[Product, ...], Field(min_length=1)] | None = None
    satellite: dict[str, Any] = {}
    cma: dict[str, Any] = {}
    gii: dict[str, Any] = {}
    toz: dict[str, Any] = {}
    ishai: dict[str, Any] = {}
    amv: dict[str, Any] = {}
    output: dict[str, Any] = {}


class Region(Area, _Overrides):
    """An area, and its own products and settings."""

    @property
    def area(self) -> Area:
        """The area alone."""
        return Area.model_construct(**{name: getattr(self, name) for name in Area.model_fields})


class Feed(_Overrides):
    """A satellite service, and its own regions, products and settings."""

    regions: tuple[RegionName, ...] | None = None


class Paths(_Section):
    """Where things are. A folder that is not given lies under `var`."""

    var: Path = Path("../var")
    satellite: Path | None = None
    nwp: Path | None = None
    export: Path | None = None
    archive: Path | None = None
    coefficients: Path | None = None
    background_errors: Path | None = None
    emissivity_atlas: Path | None = None
    rttov: Path | None = None
    rttov_coefficients: Path | None = None


class Processing(_Section):
    """What is made, and with how much of the machine."""

    products: tuple[Product, ...] = Field(USUAL_PRODUCTS, min_length=1)
    regions: tuple[RegionName, ...] = Field(("disc",), min_length=1)
    workers: Whole = Field(1, ge=1, le=256)
    threads: Whole = Field(0, ge=0, le=256)
    job_timeout_seconds: Positive = Field(900.0, le=1e6)
    max_attempts: Whole = Field(3, ge=1, le=20)
    retry_seconds: Positive = Field(10.0, le=3600)
    scan_seconds: Number = Field(5.0, ge=0.05, le=3600)
    use_events: bool = True
    executor: Literal["local", "dask"] = "local"
    dask_scheduler: str = ""

    @model_validator(mode="after")
    def _has_scheduler(self) -> Self:
        if self.executor == "dask" and not self.dask_scheduler:
            raise ValueError('executor = "dask" needs the address of a scheduler in dask_scheduler')
        return self


class Satellite(_Section):
    """The arrival and calibration of images."""

    timeout_seconds: Span = 300.0
    late_seconds: Span = 3600.0
    calibration: Literal["nominal", "gsics"] = "nominal"


class Nwp(_Section):
    """The arrival and use of forecasts."""

    settle_seconds: Span = 2.0
    max_gap_hours: Positive = Field(6.0, le=240)
    max_age_hours: Positive = Field(36.0, le=1000)
    wait_seconds: Span = 600.0
    nearest_hours: Number = Field(6.0, ge=0, le=240)
    allow_climatology: bool = False
    give_up_hours: Span = 48.0
    relative_humidity_over: Literal["auto", "water", "mixed"] = "auto"
    land_sea_rule: Literal["low", "column"] = "low"
    gather_seconds: Span = 20.0
    levels: Literal["auto", "pressure", "hybrid"] = "auto"
    area: Annotated[Area, AfterValidator(_box)] | None = None
    parameters: dict[Parameter, Annotated[dict[str, Whole | Number | str], AfterValidator(_grib_keys)]] = {}

    @property
    def remapping(self) -> dict[str, Any]:
        """The settings that change what is made of a GRIB file."""
        return self.model_dump(include={"relative_humidity_over", "land_sea_rule", "levels", "area", "parameters"})

    @property
    def reach(self) -> timedelta:
        """How far from a slot a forecast step can be and still serve it."""
        return timedelta(hours=max(self.max_gap_hours, self.nearest_hours))


class Rtm(_Section):
    """Radiative transfer."""

    backend: Literal["builtin", "rttov"] = "builtin"
    max_points: Whole = Field(120_000, ge=1000)


class Cma(_Section):
    """The cloud mask."""

    source: Literal["geosonde", "external"] = "geosonde"
    max_zenith: Positive = Field(80.0, le=83)


class _Retrieval(_Section):
    """What GII and iSHAI each have."""

    model_error: Positive = 0.2
    skin_error: Positive = 15.0
    sea_skin_error: Positive = 0.7
    max_relative_humidity: Number = Field(95.0, ge=50, le=100)
    noise: dict[Channel, Annotated[Number, Field(ge=0)]] = {}
    profiles: bool = False


class Gii(_Retrieval):
    """The clear-sky retrieval, and what the cloudy one shares with it."""

    field_of_regard: Whole = Field(3, ge=1, le=64)
    max_zenith: Positive = Field(70.0, le=80)
    min_clear_fraction: Number = Field(0.5, ge=0, lt=1)
    stop_residual: Positive = 0.3
    max_residual: Positive = 1.0
    min_iterations: Whole = Field(1, ge=0, le=1)
    max_iterations: Whole = Field(5, ge=1, le=50)


class Ishai(_Retrieval):
    """iSHAI. Where its document names a keyword, the setting has that name."""

    lsize_for: Whole = Field(3, ge=1, le=64)
    csize_for: Whole = Field(3, ge=1, le=64)
    for_method: Literal["mean", "warmest"] = "mean"
    post_proc_method: Whole = Field(1, ge=0, le=1)
    max_zenith: Positive = Field(70.0, le=75)
    min_clear_fraction: Number = Field(0.0, ge=0, lt=1)
    bt_rms_threshold: Span = 0.25
    max_iterations: Whole = Field(3, ge=0, le=15)
    max_residual: Span = 0.1
    discrepancy: Positive = 0.333
    reject_residual: Positive = 2.5
    temperature_eofs: Whole = Field(2, ge=1, le=10)
    humidity_eofs: Whole = Field(3, ge=1, le=10)
    calculate_toz: bool = True
    ir_channel: Channel | None = None


class Toz(_Section):
    """Ozone over low cloud."""

    over_cloud: bool = True
    min_cloud_pressure: Number = Field(600.0, ge=200, le=1000)
    stop_residual: Positive = 0.2
    max_residual: Positive = 1.0
    residual_channels: tuple[Channel, ...] = ()
    cloud_emissivity: dict[Channel, tuple[Number, Number, Number]] = {}


class Amv(_Section):
    """Winds."""

    target_size: Whole = Field(24, ge=8, le=64, multiple_of=2)
    spacing: Whole = Field(16, ge=4, le=256, multiple_of=2)
    max_speed: Positive = Field(100.0, le=150)
    max_zenith: Positive = Field(70.0, le=80)
    window_contrast: Positive = 1.0
    vapour_contrast: Positive = 0.7
    min_correlation: Number = Field(0.7, ge=0, le=1)
    min_quality: Number = Field(50.0, ge=0, le=100)


class Output(_Section):
    """The forms that products take besides netCDF."""

    bufr: bool = True
    centre: Whole = Field(255, ge=0, le=255)
    layers: tuple[Annotated[str, AfterValidator(_layer)], ...] = (
        "cma.cloud", "gii.tpw", "gii.k_index", "toz.toz", "ishai.lpw_mid", "ctth.pressure", "amv.wind",
    )  # fmt: skip
    pictures: bool = True
    loop_frames: Whole = Field(8, ge=0, le=96)
    geotiff: tuple[Literal["native", "latlon"], ...] = ()


class BiasCorrection(_Section):
    """The correction that the daemon learns from clear sea."""

    learn: bool = True
    apply: bool = True
    refit_hours: Positive = Field(24.0, le=1e5)
    window_days: Positive = Field(3.0, le=90)
    min_slots: Whole = Field(48, ge=1)
    min_samples: Whole = Field(2000, ge=50)
    max_offset: Positive = Field(4.0, le=10)
    max_slope: Number = Field(0.03, ge=0, le=0.2)
    jump: Positive = 0.5
    pin: dict[Platform, Annotated[str, StringConstraints(pattern=r"^\d{8}T\d{6}Z$")]] = {}


class Archive(_Section):
    """What is kept when it leaves the export and import folders."""

    products: bool = True
    inputs: bool = True


class Retention(_Section):
    """How long things stay. Zero means for ever."""

    interval_seconds: Number = Field(600.0, ge=0.1, le=1e6)
    import_hours: Span = 24.0
    export_hours: Span = 48.0
    work_hours: Span = 12.0
    archive_days: Span = 30.0
    quarantine_days: Span = 14.0
    log_days: Span = 30.0
    ledger_days: Span = 400.0
    min_free_gb: Span = 2.0
    min_age_hours: Span = 3.0


class SiteTask(_Section):
    """A site's own command, run on a schedule or after a product."""

    command: tuple[str, ...] = Field(min_length=1)
    cron: str | None = None
    after: Product | None = None
    timeout_seconds: Positive = Field(300.0, le=1e6)

    @model_validator(mode="after")
    def _one_trigger(self) -> Self:
        if (self.cron is None) == (self.after is None):
            raise ValueError("give either cron or after")
        return self


class Announce(_Section):
    """Messages to a Pytroll chain."""

    enabled: bool = False
    topic: str = Field("/geosonde", pattern=r"^/[!-~]*$")
    address: str = Field("tcp://127.0.0.1:8643", pattern=r"^tcp://\S+:\d+$")


class Health(_Section):
    """When the operator is woken. Zero turns a check off."""

    feed_seconds: Span = 1800.0
    product_seconds: Span = 2700.0
    forecast_hours: Span = 1.0
    min_free_gb: Span = 1.0
    loop_seconds: Span = 60.0


class Http(_Section):
    """The health service."""

    host: str = Field("127.0.0.1", min_length=1)
    port: Whole = Field(8642, ge=0, le=65535)
    preload: bool = True


class Log(_Section):
    """The log."""

    format: Literal["auto", "json", "text"] = "auto"
    level: Literal["debug", "info", "warning", "error"] = "info"
    max_megabytes: Positive = 20.0


class Settings(_Section):
    """Everything that a site can set."""

    format: Whole = Field(FORMAT, ge=1, le=FORMAT)
    paths: Paths = Paths()
    processing: Processing = Processing()
    regions: dict[RegionName, Region] = {"disc": Region()}
    feeds: dict[Literal["prime", "iodc", "rss", "sector"], Feed] = {}
    satellite: Satellite = Satellite()
    nwp: Nwp = Nwp()
    rtm: Rtm = Rtm()
    cma: Cma = Cma()
    gii: Gii = Gii()
    toz: Toz = Toz()
    ishai: Ishai = Ishai()
    amv: Amv = Amv()
    output: Output = Output()
    bias: dict[Platform, dict[Channel, Annotated[Number, Field(ge=-10, le=10)]]] = {}
    bias_correction: BiasCorrection = BiasCorrection()
    archive: Archive = Archive()
    retention: Retention = Retention()
    tasks: dict[str, SiteTask] = {}
    announce: Announce = Announce()
    health: Health = Health()
    http: Http = Http()
    log: Log = Log()

    @property
    def steps(self) -> list[str]:
        """The steps of a slot that has these settings."""
        return steps_for(self.processing.products, self.bias_correction.learn)

    def without_learning(self) -> "Settings":
        """Return the settings for a run that applies the site's bias correction and adds nothing to its history."""
        return self.model_copy(update={"bias_correction": self.bias_correction.model_copy(update={"learn": False})})

    def regions_of(self, feed: str) -> tuple[str, ...]:
        """Return the regions that are made from a feed."""
        own = self._feed(feed).regions
        return tuple(dict.fromkeys(self.processing.regions if own is None else own))

    def for_slot(self, feed: str, region: str) -> "Settings":
        """Return the settings with a feed's own laid over them, and then a region's own."""
        table = self.model_dump(exclude={"feeds", "regions", "tasks"})
        for layer in (self._feed(feed), self.regions[region]):
            table["processing"]["products"] = layer.products or table["processing"]["products"]
            for section in _Overrides.model_fields.keys() - {"products"}:
                table[section] |= getattr(layer, section)
        return Settings.model_validate(table | {"regions": {region: self.regions[region].area.model_dump()}})

    def _feed(self, name: str) -> Feed:
        return next((feed for key, feed in self.feeds.items() if key == name), Feed())
