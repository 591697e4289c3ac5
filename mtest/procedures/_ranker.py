"""Rankings from a fit of all pairs."""

from abc import abstractmethod

import pandas as pd

from mtest._common.checks import check_flag
from mtest._common.messages import listing, warn
from mtest._results.league import Leagues
from mtest._results.letters import letter_display
from mtest._results.ranking_table import Grounds, ranking_table
from mtest._results.standings import Standings
from mtest.control._rates import ErrorRate
from mtest.procedures._decider import Decider
from mtest.procedures._method import Method


class Ranker(Decider):
    """Its procedure says how pairs are judged."""

    @abstractmethod
    def _grounds(self, rate: ErrorRate, method: Method) -> Grounds:
        """Return what the pairs are judged by, in both directions."""

    def ranking(self, ascending: bool = False, alpha: float | None = None) -> pd.DataFrame:
        """Rank the columns, classes or estimates, and say how sure the ranks are.

        The fit must have compared all pairs of these items, with ``contrasts="pairwise"`` and no
        margin. There are two answers, and in large samples each is right with probability 1 -
        alpha:

        - An interval for each item's rank, such that all the intervals hold their true ranks at
          once (Mogstad, Romano, Shaikh and Wilhelm 2024).
        - A set of items that holds all the truly best ones. This is the model confidence set of
          Hansen, Lunde and Nason (2011).

        With several outcomes or subgroups, the items are ranked within each, and each guarantee
        covers them all at once. The resamples of the fit are used again. A ranking always guards
        against even one error, in either direction, so it ignores ``k``, ``gamma``, ``alternative``
        and ``drop_inferior``. See docs/rankings.md.

        Parameters
        ----------
        ascending : bool, default=False
            Give rank 1 to the smallest value, as you would for a loss or an error.
        alpha : float, optional
            The probability that an answer is wrong. By default it is the procedure's own.

        Returns
        -------
        DataFrame
            A row for each item, with the best first. The guarantees are printed under the table,
            and kept in its ``attrs``. The columns are:

            - ``estimate``, the item's own value;
            - ``rank``, one plus the number of items that did better in the sample;
            - ``best_rank`` and ``worst_rank``, the ends of the interval for its true rank;
            - ``best_pvalue``, the smallest alpha at which the item is ruled out as the best;
            - ``could_be_best``, whether that p-value is above alpha.

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> from mtest import StepDown
        >>> from mtest.statistics import MeanDifference
        >>> X, y = load_wine(return_X_y=True, as_frame=True)
        >>> test = StepDown(statistic=MeanDifference(contrasts="pairwise"), random_state=0)
        >>> table = test.fit(X[["alcohol", "ash"]], y).ranking()
        >>> table.loc["ash", ["rank", "best_rank", "worst_rank", "could_be_best"]]
              rank  best_rank  worst_rank  could_be_best
        item
        0        1          1           2           True
        2        2          1           2           True
        1        3          3           3          False
        """
        self._refuse_margins("A ranking")
        family, ascending = self._fitted().family, check_flag(ascending, "ascending")
        leagues, rate, method = Leagues.of(family), self._rate(1, 0.0, alpha), self._method()
        grounds = self._grounds(rate, method)
        grounds = grounds._replace(notes=(*grounds.notes, *self._unused_in_ranking(method)))
        return ranking_table(family, leagues, grounds, ascending, rate.alpha)

    def letters(self, ascending: bool = False, alpha: float | None = None) -> pd.Series:
        """Give each item letters, so that two share one exactly if they are not shown to differ.

        This is the compact letter display. The fit must have compared all pairs on both sides, with
        ``contrasts="pairwise"`` and no margin. The letters follow the procedure's own rejections,
        at its k and gamma. A shared letter does not show that two items are equal: for that, use
        ``equivalence``. See docs/trials.md.

        Parameters
        ----------
        ascending : bool, default=False
            Start the letters at the smallest value.
        alpha : float, optional
            As in `decide`. By default it is the procedure's own.

        Returns
        -------
        Series
            The letters of each item, in the order of `ranking`. They start anew in each outcome
            and subgroup. After a to z come A to Z, and then a1, b1 and so on.

        Examples
        --------
        >>> from sklearn.datasets import load_wine
        >>> from mtest import StepDown
        >>> from mtest.statistics import MeanDifference
        >>> X, y = load_wine(return_X_y=True, as_frame=True)
        >>> test = StepDown(statistic=MeanDifference(contrasts="pairwise"), random_state=0)
        >>> test.fit(X[["ash"]], y).letters()["ash"].to_dict()
        {0: 'a', 2: 'a', 1: 'b'}
        """
        self._refuse_margins("letters()")
        family, ascending = self._fitted().family, check_flag(ascending, "ascending")
        leagues = Leagues.of(family, "letters()")
        if self._sides() != "two-sided":
            raise ValueError(
                "letters() needs each pair tested on both sides. Use "
                "set_params(alternative='two-sided'), which needs no new fit."
            )
        if (left_out := leagues.is_pair & ~family.tested).any():
            warn(
                f"These pairs could not be tested, so they share a letter however far apart they "
                f"are: {listing(family.names[left_out])}."
            )
        ranks = Standings.of(family.observed, leagues, ascending).ranks
        return letter_display(leagues, ranks, self.decide(alpha=alpha).rejected)

    def _unused_in_ranking(self, method: Method) -> tuple[str, ...]:
        is_set = {
            "k": self.k > 1,
            "gamma": self.gamma > 0,
            "alternative": self.alternative != "two-sided",
            "drop_inferior": method.drop_inferior,
        }
        unused = [f"{name}={getattr(self, name)!r}" for name in is_set if is_set[name]]
        if not unused:
            return ()
        return (
            "A ranking tolerates no wrong claim, and tests both directions of every pair. So it "
            f"does not use {', '.join(unused)}.",
        )
