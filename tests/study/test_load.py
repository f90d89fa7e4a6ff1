import pytest

from ctds_dask import InputError
from ctds_dask.study.load import load_study

STUDY = """\
# Björn's study
catalog:
  telemetry:
    herd: {path: "${HERD:-data}/fixes.csv", timezone: Etc/GMT+7}
    unused: {path: "${NEVER_SET}"}
telemetry: herd
animals: [007, NO, 1.10, 12, Björn]
start: 2011-03-27 02:00
grid: {resolution: 1e2}
imputation: {draws: 5, step: 6min}
drivers:
  persistence: {kind: persistence}
"""


def load(folder, text=STUDY, encoding="utf-8"):
    (folder / "study.yaml").write_bytes(text.encode(encoding))
    return load_study(folder / "study.yaml")


def test_values_mean_what_was_typed(tmp_path, monkeypatch):
    study = load(tmp_path)
    assert study.animals == ["007", "NO", "1.10", "12", "Björn"]
    assert study.period()[0].isoformat() == "2011-03-27T02:00:00-07:00"
    assert (study.grid.resolution, study.imputation.step) == (100, pytest.approx(0.1))
    assert study.source.path == str(tmp_path / "data" / "fixes.csv")
    monkeypatch.setenv("HERD", "/elsewhere")
    assert load(tmp_path).source.path == "/elsewhere/fixes.csv"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_files_saved_on_windows(tmp_path, encoding):
    assert load(tmp_path, STUDY.replace("\n", "\r\n"), encoding) == load(tmp_path)


@pytest.mark.parametrize(("old", "new"), [(": ", ":\xa0"), ("  ", "\xa0 "), ("2011-03-", "2011/03/")])
def test_other_ways_to_type_the_same_study(tmp_path, old, new):
    assert load(tmp_path, STUDY.replace(old, new)) == load(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("grid:", "gird:", 'gird.*"grid"'),
        ("kind: persistence", "kind: persistance", 'drivers.persistence.*"persistence"'),
        ("draws: 5", "draws: 1", "imputation.draws.*not 1"),
        ("2011-03-27 02:00", "2011", 'start: "2011" is not a time'),
        ("grid:", "end: 2010-01-01\ngrid:", "is not before `end`"),
        ("grid:", "telemetry: herd\ngrid:", 'line 9.*"telemetry" is given twice'),
        ("  persistence:", "\tpersistence:", "line 12.*not tabs"),
        ("  persistence:", "  tau:", "column of the design"),
        ("\n  persistence: {kind: persistence}", " {}\nmethods: lasso", "there are none"),
        ("telemetry: herd", "telemetry: unused", "NEVER_SET is not set"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"(?s)study.yaml.*{message}"):
        load(tmp_path, STUDY.replace(old, new))
