"""Where a run's files go: other runs, awkward names and full disks."""

import json
import subprocess
import sys

import geopandas
import pytest

import smallarea as sa
from smallarea.cli import run as run_module
from smallarea.runtime import toml
from support import places

JOB = {
    "method": "fay_herriot",
    "options": {"formula": "y ~ x", "data": "areas.csv", "area": "code", "variance": "v"},
}
AREAS = places.area_data(9)


@pytest.mark.parametrize("second", [{"publish": "other"}, {"output": "other"}])
def test_a_second_run_into_either_folder_is_refused(job, command, tmp_path, monkeypatch, second):
    write_report, outcomes = run_module.write_report, []
    (tmp_path / "second.toml").write_text(toml.document(JOB | {"publish": "public"} | second))

    def meanwhile(*arguments):
        outcomes.append(command("run", tmp_path / "second.toml"))
        write_report(*arguments)

    monkeypatch.setattr(run_module, "write_report", meanwhile)
    assert job(toml.document(JOB | {"publish": "public"}), areas=AREAS).code == 0
    assert [(x.code, "Another run" in x.err) for x in outcomes] == [(2, True)]
    assert json.loads((tmp_path / "results/run.json").read_text())["job_file"] == "job.toml"
    assert not (tmp_path / "other").exists()
    monkeypatch.undo()
    assert command("run", tmp_path / "second.toml").code == 0


@pytest.mark.parametrize(
    ("name", "checked"), [("estimates.csv", 2), ("ranks.csv", 2), ("coefficients.csv", 0)]
)
def test_a_write_cannot_replace_another_output(job, tmp_path, name, checked):
    keys = {"write": [{"path": name}], "then": [{"call": "ranks", "save_as": "ranks"}]}
    assert job(toml.document(JOB | keys), "check", areas=AREAS).code == checked
    outcome = job(toml.document(JOB | keys))
    assert (outcome.code, f"run's own '{name}'" in outcome.err) == (2, True)
    assert not (tmp_path / "results" / name).exists()


@pytest.mark.parametrize("odd", ["a!b", "~x.zip", "a b: #1?[a] 50%20;é"])
def test_any_name_of_a_file_or_folder_works(command, tmp_path, monkeypatch, odd):
    home, stems = tmp_path / odd, [odd, "n" * 245]
    home.mkdir()
    monkeypatch.chdir(home)
    AREAS.to_csv(home / "areas.csv", index=False)
    shapes = geopandas.GeoDataFrame.from_features(places.squares(places.codes(9)), crs=4326)
    shapes.to_file(tmp_path / "map.gpkg")
    (tmp_path / "map.gpkg").rename(home / f"{odd}.gpkg")
    writes = [{"path": x + end} for x in stems for end in (".csv", ".parquet", ".xlsx")]
    writes += [{"path": f"{x}.gpkg", "boundaries": f"{odd}.gpkg"} for x in stems]
    (home / "job.toml").write_text(toml.document(JOB | {"output": odd, "write": writes}))
    outcome = command("run", "job.toml")
    assert outcome.code == 0, outcome.err
    listed = json.loads((home / odd / "run.json").read_text())["outputs"]
    assert {each["path"] for each in writes} <= set(listed)
    inputs = {home / name for name in ("areas.csv", "job.toml", f"{odd}.gpkg")}
    expected = inputs | {home / odd / name for name in (*listed, "run.json")}
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == expected


def test_a_map_with_a_colon_in_its_name_is_read_as_a_file(tmp_path, monkeypatch):
    def opened(path):
        raise ValueError(f"opened {path}")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(geopandas, "list_layers", opened)
    (tmp_path / "wards:2021.gpkg").touch()
    with pytest.raises(sa.InputError, match=f"opened {tmp_path}/wards:2021.gpkg"):
        sa.Neighbors("wards:2021.gpkg")


#: Writes every format with room for a kilobyte, and prints each error.
FULL_DISK = """
import gc, resource, sys
import geopandas, pyogrio, xlsxwriter
import smallarea as sa
from smallarea.results import workbook
from support import places

fit, shapes = places.fay_herriot(places.area_data(200)), places.squares(places.codes(200))
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (1_000, 1_000))
for name in sys.argv[1:]:
    workbook.MOST_CELLS_IN_MEMORY = 0 if name == "long.xlsx" else 10**6
    kind = name.partition(".")[2]
    write = {"smallarea": fit.save, "html": lambda x: sa.report(fit, x)}.get(kind, fit.write)
    try:
        write(name, *[shapes] * kind.startswith("g"))
    except OSError as error:
        print(error)
    gc.collect()
"""


def test_a_full_disk_gives_one_line_in_every_format(tmp_path):
    ends = ("csv", "parquet", "xlsx", "gpkg", "geojson", "html", "smallarea")
    names = [*(f"a.{end}" for end in ends), "long.xlsx"]
    code = f"import sys; sys.path[:] = {sys.path!r}\n{FULL_DISK}"
    command = [sys.executable, "-X", "dev", "-W", "ignore", "-c", code, *names]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr == ""
    assert done.stdout.splitlines() == [f"[Errno 27] File too large: '{x}'" for x in names]
    assert not list(tmp_path.iterdir())
