"""Decisions at many error rates, in a view with sliders."""

import warnings
from dataclasses import replace
from itertools import product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mtest._common.messages import MTestWarning
from mtest._engine.cache import Memo
from mtest._results.explorer.contents import Contents
from mtest._results.explorer.view import View
from mtest.control._posthoc import JointBound
from mtest.procedures._tabulator import Tabulator, axis_of

_USUAL_STOPS = {"k": (1, 2, 3, 5, 10), "gamma": (0.0, 0.05, 0.1, 0.2), "alpha": (0.01, 0.05, 0.1)}
_MOST_STATES = 2000


class Explorer(Tabulator):
    """Its procedure may add the post hoc bound to the view."""

    def explore(
        self,
        *,
        k: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
    ) -> View:
        """Move k, gamma and alpha with sliders, and see which hypotheses are rejected.

        The view has a figure, the guarantee in words, and a table that you can sort and search. At
        each position of the sliders it shows what `decide` gives, with any warning as a note. It
        needs no running Python and no network, so it also works in an exported notebook.

        Settings that you pick for their result lose their guarantee. So the view also gives
        `max_false_positives` for the rejections on screen, and for the names that you search for.
        That bound stays at the alpha with which the view opens. See docs/notebooks.md.

        Parameters
        ----------
        k, gamma, alpha : number or sequence, optional
            A sequence gives the values that a slider offers. A number says where it starts, as in
            `decide`. By default the sliders start at the procedure's own values, and also offer
            k = 1, 2, 3, 5, 10, gamma = 0, 0.05, 0.1, 0.2 and alpha = 0.01, 0.05, 0.1. Under
            ``algorithm="generic"``, which can take long, k and gamma offer only what you give.

        Returns
        -------
        view
            A notebook shows it if it is the last line that you run. Its method ``save(path)``
            writes it to an HTML file. If not all hypotheses fit into 2 MB, it lists the strongest
            and says so.

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> test = StepDown(random_state=0).fit(*load_breast_cancer(return_X_y=True))
        >>> test.explore(k=[1, 2, 4], gamma=[0, 0.1])
        An interactive view, which opens with 25 of 30 hypotheses rejected (k=1, gamma=0, ...
        """
        self._refuse_margins(
            "explore()", "To count the rejections at other error rates, use decide_grid."
        )
        given: dict[str, Any] = {"k": k, "gamma": gamma, "alpha": alpha}
        offered = {name: self._checked(name, own) for name, own in given.items() if _is_many(own)}
        start = vars(
            self._rate(**{name: own for name, own in given.items() if name not in offered})
        )
        stops = {name: offered.get(name) or self._usual_stops(name, start[name]) for name in given}
        if (n_states := np.prod(list(map(len, stops.values())))) > _MOST_STATES:
            raise ValueError(
                f"k, gamma and alpha make {n_states:,} combinations, and a view has room for "
                f"{_MOST_STATES:,}. Give fewer values, or use decide_grid."
            )
        start = {name: start[name] if start[name] in own else own[0] for name, own in stops.items()}
        test = self._with_own_memo()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MTestWarning)  # each is a note of its own decision
            opening = test.decide(**start)
            points = (dict(zip(stops, point, strict=True)) for point in product(*stops.values()))
            decisions = (test.decide(**point) for point in points)
            return View(Contents.of(opening, stops, decisions, test._joint_bound(opening.alpha)))

    def _checked(self, name: str, values: ArrayLike) -> list[Any]:
        rates = [self._rate(**{name: value}) for value in axis_of(values, name)]
        return sorted({getattr(rate, name) for rate in rates})

    def _usual_stops(self, name: str, start: float) -> list[Any]:
        if name != "alpha" and self._method().algorithm == "generic":
            return [start]
        n_tested = np.count_nonzero(self._state.family.tested)
        return sorted({start, *(stop for stop in _USUAL_STOPS[name] if stop <= n_tested)})

    def _with_own_memo(self) -> Self:
        """Return a copy, so that a warning which is given only once is still due to the user."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._state = replace(self._state, memo=Memo(self._state.memo))
        return twin

    def _joint_bound(self, alpha: float | None) -> JointBound | None:
        return None


def _is_many(values: object) -> bool:
    return np.iterable(values) and not isinstance(values, str)
