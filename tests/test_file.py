"""Saving and loading `Resamples`."""

import json
import zipfile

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
        archive.writestr("header.json", json.dumps({"format": "mtest.Resamples", "version": 3}))
    with pytest.raises(ValueError, match=r"version 3, from a newer release"):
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
