import codecs
import re
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

from geosonde.errors import SettingsError
from geosonde.settings import Settings
from geosonde_daemon.check import check_startable
from geosonde_daemon.configuration import ETC, Source
from tests.support.site import geosonde

EXAMPLE = (ETC / "geosonde.toml").read_text()


def load(tmp_path, content, *overrides):
    (path := tmp_path / "etc/geosonde.toml").parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    check_startable(settings := Source(path, overrides).load())
    return settings


def test_the_example_shows_every_setting_at_its_default():
    assert Settings.model_validate(tomllib.loads(EXAMPLE)) == Settings()
    for name, section in Settings():
        for key in dict(section) if isinstance(section, BaseModel) else ():
            assert re.search(rf"^(# )?{key} =", EXAMPLE.partition(f"[{name}]\n")[2], re.MULTILINE), f"{name}.{key}"


def test_the_examples_behind_comments_are_valid():
    uncommented = re.sub(r"^# (\[[\w.-]+\]$|\w+ = )", r"\1", EXAMPLE, flags=re.MULTILINE)
    assert set(Settings.model_validate(tomllib.loads(uncommented)).tasks) == {"send", "report"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[gii]\nfeild_of_regard = 3", "gii.feild_of_regard: no such setting; did you mean field_of_regard?"),
        ("[satelite]\ntimeout_seconds = 3", "did you mean satellite?"),
        ('[gii]\nfield_of_regard = "three"', "gii.field_of_regard: it should be a valid integer, not 'three'"),
        ("[gii]\nfield_of_regard = true", "gii.field_of_regard"),
        ("[satellite]\ntimeout_seconds = nan", "satellite.timeout_seconds"),
        ("[gii\n", "not valid TOML"),
        ("format = 2", "format 2"),
        ("[bias.Meteosat-11]\nIR_13 = 1", "'IR_13' is not a thermal channel"),
        ("[regions.my_place]\nsouth = 1\nnorth = 2\nwest = 1\neast = 2", "regions.my_place"),
        ("[regions.x]\nsouth = 1", "give either"),
        ("[regions.alps.gii]\nfield = 1", "regions.alps.gii.field: no such setting"),
        ("[feeds.rss.toz]\nstop_residual = -1", "feeds.rss.toz.stop_residual"),
        ('[tasks.x]\ncommand = "rm -r {path}"\nafter = "gii"', "tasks.x.command: it should be a list"),
        ('[paths]\nsatellite = ".."', "must not hold"),
        ('[paths]\nexport = "."', "must not hold"),
    ],
)
def test_a_mistake_gets_one_line_with_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(SettingsError, match=re.escape(message)) as caught:
        load(tmp_path, content)
    assert str(caught.value).startswith(str(tmp_path / "etc/geosonde.toml"))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "content",
    [codecs.BOM_UTF8 + EXAMPLE.encode(), EXAMPLE.encode("utf-16"), EXAMPLE.replace("\n", "\r\n")],
    ids=["bom", "utf-16", "crlf"],
)
def test_other_editors_files_are_read(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, EXAMPLE)


def test_overrides_and_layers(tmp_path):
    content = '[feeds.rss]\nregions = ["alps"]\nproducts = ["cma"]\ngii = { field_of_regard = 5, max_zenith = 60 }\n'
    settings = load(
        tmp_path,
        content,
        "regions.alps.gii.field_of_regard=1",
        "http.host=::1",
        "paths.export=out",
        "processing.regions=uk,alps",
    )
    own = settings.for_slot("rss", "alps")
    assert (own.gii.field_of_regard, own.gii.max_zenith, own.processing.products) == (1, 60, ("cma",))
    assert (own.regions["alps"].south, settings.for_slot("prime", "uk").gii.field_of_regard) == (43, 3)
    assert (settings.regions_of("rss"), settings.regions_of("iodc")) == (("alps",), ("uk", "alps"))
    assert (settings.http.host, settings.paths.export, settings.paths.var) == (
        "::1",
        Path.cwd() / "out",
        tmp_path / "var",
    )


def test_init_makes_a_site_that_passes_check_and_never_overwrites(tmp_path):
    assert geosonde("init", tmp_path, "--set", "http.port=0", "--set", "health.min_free_gb=0").returncode == 0
    written = (tmp_path / "etc/geosonde.toml").read_text()
    assert "# pixels along each side" in written
    assert (tmp_path / "var/import/satellite").is_dir()
    assert geosonde("check", cwd=tmp_path).returncode == geosonde("status", cwd=tmp_path).returncode == 0
    assert geosonde("init", tmp_path, "--set", "http.port=1").returncode == 2
    assert (tmp_path / "etc/geosonde.toml").read_text() == written

    (tmp_path / "own").mkdir()
    (tmp_path / "own/rtm_Meteosat-11.npz").write_text("no")
    faults = (
        "paths.coefficients=own",
        "paths.export=etc/geosonde.toml/x",
        'tasks.x={command = ["no-such-program"], after = "gii"}',
    )
    done = geosonde("check", *(f"--set={fault}" for fault in faults), cwd=tmp_path)
    assert done.returncode == 1
    assert [line.split()[1] for line in done.stdout.splitlines() if "FAILED" in line] == [
        "export",
        "coefficients:",
        "task",
    ]
    done = geosonde("run", "--set", "http.prot=1", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (2, "error: --set: http.prot: no such setting; did you mean port?\n")


_TYPED = "# Météo\n[Processing]\nPRODUCTS = ['GII']\n[paths]\nexport = 'à exporter'\n[bias.meteosat-11]\nir_134 = 0.5\n"
_TYPED += (
    "[regions.Alpes]\nSouth = 43\nnorth = 48\nwest = 5\neast = 16\nGII = { Max_Zenith = 60 }\n[log]\nlevel = 'DEBUG'\n"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_settings_are_the_same_however_they_are_typed(tmp_path, encoding):
    (path := tmp_path / "mes réglages.toml").write_bytes(_TYPED.replace("\n", "\r\n").encode(encoding))
    settings = Source(path, ("CMA.Source=External", "PROCESSING.Regions=Alpes")).load()
    assert (settings.processing.products, settings.log.level, settings.cma.source) == (("gii",), "debug", "external")
    assert (settings.paths.export, settings.bias) == (tmp_path / "à exporter", {"Meteosat-11": {"IR_134": 0.5}})
    assert settings.for_slot("prime", "Alpes").gii.max_zenith == 60


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (_TYPED.encode("cp1252"), "line 5: not UTF-8"),
        ("# Météo\n[gii]\nmax_zenit = 60".encode("cp1252"), r"did you mean max_zenith\? \(line 3\)"),
        (b"[gii]\nmax_zenith = 60\nMAX_ZENITH = 61", "gii.max_zenith is given twice"),
        (b'[paths]\nvar = "C:\\Users"', "line 2.*single quotes"),
        (b"#" * 2_000_000, "over 1 MB"),
    ],
    ids=range(5),
)
def test_what_cannot_be_understood_is_named_with_its_line(tmp_path, content, message):
    (path := tmp_path / "geosonde.toml").write_bytes(content)
    with pytest.raises(SettingsError, match=message):
        Source(path).load()
