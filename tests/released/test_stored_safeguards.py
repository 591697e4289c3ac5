"""Files and pickles keep the record of their safeguards. `record` wrote them once."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ignoring_cautions

from mtest import Resamples, StepDown

STORED = DATA / "stored_v4_safeguards.pkl.gz"
ACTING = {"few events": "few events", "small subgroup": "balance", "small class": "balance"}


def answers(decision):
    return decision.to_frame().to_dict("list"), decision.safeguards.to_dict("list")


def record(folder):
    rng = np.random.default_rng(0)
    X, rows = rng.normal(size=(120, 4)), np.arange(120)
    X[:, 0] += rows % 2
    events = np.column_stack([X[:, 0], (rows >= 20) & (rows % 12 == 0)])
    studies = {
        "few events": ("auto", events, rows < 20, {}),
        "small subgroup": ("auto", X, rows % 2, {"by": np.where(rows < 8, "small", "large")}),
        "small class": ("anova", X, np.where(rows < 4, 2, rows % 2), {}),
    }
    stored = {}
    for name, (statistic, table, y, more) in studies.items():
        test = StepDown(statistic=statistic, n_resamples=199, random_state=0).fit(table, y, **more)
        test.resamples_.save(file := folder / "saved.npz")
        pickles = pickle.dumps(test, 4), pickle.dumps(test.decision_, 4)
        stored[name] = (file.read_bytes(), *pickles, answers(test.decision_))
    STORED.write_bytes(gzip.compress(pickle.dumps(stored, 4), mtime=0))


@ignoring_cautions
@pytest.mark.parametrize("name", ACTING)
def test_what_was_stored_gives_the_same_decision_and_safeguards(name, tmp_path):
    stored = pickle.loads(gzip.decompress(STORED.read_bytes()))
    file, fit, decision, (table, safeguards) = stored[name]
    (tmp_path / "saved.npz").write_bytes(file)
    from_file = StepDown().fit(Resamples.load(tmp_path / "saved.npz")).decide()
    assert ACTING[name] in safeguards["safeguard"]
    for opened in (from_file, pickle.loads(fit).decide(), pickle.loads(decision)):
        now = answers(opened)
        pd.testing.assert_frame_equal(pd.DataFrame(now[0]), pd.DataFrame(table))
        assert now[1] == safeguards
