"""Pickles that later releases can open, because their state is plain and has a version."""

from typing import Any

from mtest._pickling import in_words, unversioned

VERSION = 3
_KEY = "_mtest_version"


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    return state | {_KEY: VERSION}


def restored(state: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return a pickled state in today's form, without its version."""
    state = dict(state)
    version = state.pop(_KEY, 0)
    if version > VERSION:
        raise ValueError(
            f"This pickle has format version {version}, from a newer release of mtest; this one "
            f"reads up to version {VERSION}. Upgrade mtest."
        )
    for needed_below, upgrades in ((1, unversioned.UPGRADES), (3, in_words.UPGRADES)):
        if version < needed_below and kind in upgrades:
            state = upgrades[kind](state)
    return state
