"""Saving and loading `Resamples`."""

import datetime as dt
import json
import zipfile
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ignoring_cautions
from scipy import stats
from sklearn.datasets import load_iris

from mtest import GeneralizedHolm, Resamples, StepDown
from mtest._engine import file

VERSION_1 = DATA / "resamples_v1.npz"


@ignoring_cautions
@pytest.mark.parametrize(
    ("options", "y"),
    [
        ({}, None),
        ({"resampler": "sign_flip"}, None),
        ({"studentize": False, "dtype": "float32"}, np.arange(10) % 2),
        ({}, np.arange(10) % 3),
        ({}, np.sin(np.arange(10))),
    ],
)
@pytest.mark.parametrize("names", [["é", "<b>", "c"], [3, 1, 2], [("a", 1), ("a", 2), ("b", 1)]])
def test_round_trip(options, y, names, tmp_path, rng):
    X = pd.DataFrame(rng.normal(1, [1, 3, 0], (10, 3)), columns=pd.Index(names))
    test = StepDown(**options).fit(X, y)
    test.resamples_.save(tmp_path / "cache")
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]
    loaded = Resamples.load(tmp_path / "cache")
    assert loaded.null_statistics.dtype == test.null_statistics_.dtype
    for procedure in (StepDown, GeneralizedHolm):
        before, after = (procedure(k=2).fit(own).decision_ for own in (test.resamples_, loaded))
        pd.testing.assert_frame_equal(before.to_frame(), after.to_frame())
        assert repr(before) == repr(after)
    if "resampler" not in options and "classes (" not in repr(test.decision_):
        intervals = StepDown().fit(loaded).confidence_intervals()
        pd.testing.assert_frame_equal(intervals, test.confidence_intervals())


def test_version_1_opens_whole():
    """The fixture holds 99 bootstrap resamples of iris versicolor against virginica."""
    iris = load_iris()
    welch = stats.ttest_ind(iris.data[100:], iris.data[50:100], equal_var=False)
    resamples = Resamples.load(VERSION_1)
    assert resamples.names.tolist() == iris.feature_names
    np.testing.assert_allclose(resamples.statistics, welch.statistic)
    np.testing.assert_allclose(GeneralizedHolm().fit(resamples).decision_.pvalues, welch.pvalue)
    with np.load(VERSION_1, allow_pickle=False) as raw:
        np.testing.assert_array_equal(resamples.null_statistics, raw["null_statistics"])
        critical = np.sort(abs(raw["null_statistics"]).max(axis=1))[-5]
    difference = iris.data[100:].mean(axis=0) - iris.data[50:100].mean(axis=0)
    test = StepDown().fit(resamples)
    lower = difference * (1 - critical / welch.statistic)
    np.testing.assert_allclose(test.confidence_intervals()["lower"], lower)
    assert "'virginica' minus" in repr(test.decision_)


NAMES = [
    pd.Interval(-np.inf, 0.5),
    pd.Interval(1, 2, closed="left"),
    pd.Interval(pd.Timestamp("2020-01-01"), pd.Timestamp("2021-01-01")),
    pd.Timestamp("2020-01-01 00:00:00.000000001"),
    pd.Timestamp("2021-10-31 00:30", tz="UTC").tz_convert("Europe/Zurich"),
    pd.Period("2020Q3"),
    pd.Period("2020"),
    pd.Period("2020-01-01 10:00", "15min"),
    pd.Timedelta(5, "ns"),
    dt.datetime(2020, 1, 2, 3, tzinfo=ZoneInfo("Asia/Tokyo")),
    dt.date(2020, 2, 29),
    dt.time(23, 59),
    dt.timedelta(days=-1, microseconds=1),
    np.datetime64("2020-01-03", "ns"),
    np.timedelta64(7, "ns"),
    Decimal("0.10"),
    UUID(int=1),
    b"\xff",
    float("inf"),
    ("a", 1),
]


def assert_has_every_name(resamples):
    found = [name for _, name in resamples.names]
    assert found == NAMES
    assert [(type(own), str(own)) for own in found] == [(type(own), str(own)) for own in NAMES]


def with_every_name():
    return Resamples(np.arange(len(NAMES)), np.ones((1, len(NAMES))), names=list(enumerate(NAMES)))


def test_names_come_back_as_they_were(tmp_path):
    with_every_name().save(tmp_path / "file")
    assert_has_every_name(Resamples.load(tmp_path / "file"))
    with zipfile.ZipFile(tmp_path / "file") as archive:
        json.loads(archive.read("header.json"), parse_constant=pytest.fail)
    with pytest.raises(ValueError, match=r"can be saved as names; got frozenset.*to text"):
        Resamples([1.0], [[0.0]], names=[frozenset()]).save(tmp_path / "file")


def test_version_3_opens_whole():
    resamples = Resamples.load(DATA / "resamples_v3.npz")
    assert_has_every_name(resamples)
    np.testing.assert_array_equal(resamples.statistics, np.arange(len(NAMES)))


@pytest.mark.parametrize(
    "by",
    [
        pd.cut(np.arange(120), [-np.inf, 59, np.inf]),
        pd.to_datetime(np.arange(120) // 60, unit="D", utc=True),
        pd.period_range("2020-01", periods=2, freq="M").repeat(60),
        [("a", own // 60) for own in range(120)],
    ],
    ids=["ranges", "dates", "months", "tuples"],
)
def test_subgroups_of_any_kind_are_saved(by, tmp_path, rng):
    test = StepDown(random_state=0).fit(rng.normal(size=(120, 2)), by=by)
    test.resamples_.save(tmp_path / "file")
    again = StepDown().fit(Resamples.load(tmp_path / "file"))
    pd.testing.assert_frame_equal(again.summary(), test.summary(), check_index_type=False)


def test_damage_is_an_error_or_harmless(tmp_path):
    whole, path, expected = VERSION_1.read_bytes(), tmp_path / "f", Resamples.load(VERSION_1)
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            Resamples.load(path)
    for position in range(4, len(whole), 7):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :])
        try:
            loaded = Resamples.load(path)
        except ValueError as error:
            assert str(path.name) in str(error)
        else:
            np.testing.assert_array_equal(loaded.null_statistics, expected.null_statistics)
            np.testing.assert_array_equal(loaded.statistics, expected.statistics)


def test_foreign_and_newer_files(tmp_path):
    (tmp_path / "text").write_text("a,b\n1,2\n")
    np.savez(tmp_path / "other.npz", statistics=[1.0])
    for name in ("text", "other.npz"):
        with pytest.raises(ValueError, match="not an mtest Resamples file"):
            Resamples.load(tmp_path / name)
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "mtest.Resamples", "version": 5}))
    with pytest.raises(ValueError, match=r"version 5, from a newer release"):
        Resamples.load(tmp_path / "newer")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(*_):
        raise OSError("No space left")

    path = tmp_path / "cache.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(file, "_write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        Resamples.load(VERSION_1).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"
