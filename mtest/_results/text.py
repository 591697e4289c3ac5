"""A `Decision` in words, as text and as HTML."""

from functools import partial
from html import escape
from textwrap import fill

import numpy as np
import pandas as pd

from mtest._common.messages import listing
from mtest._common.typing import Array
from mtest._results.report import DecisionReport
from mtest._results.safeguards import safeguard_line
from mtest.control._rates import ErrorRate

Paragraphs = list[tuple[str, str]]

ON_EQUIVALENCE = (
    "Under equivalence, a rejection shows that the effect lies between its margins. No rejection "
    "does not show a difference."
)


def margins_in_words(margins: Array, names: Array) -> str:
    """Say what is tested, given (2, s) margins that are NaN for the ordinary hypotheses."""
    ordinary = np.isnan(margins[0])
    distinct = {f"{low:g} and {high:g}" for low, high in margins[:, ~ordinary].T}
    words = f"for equivalence between {distinct.pop() if len(distinct) == 1 else 'its own margins'}"
    if ordinary.any():
        words += f", but with the ordinary test for {listing(names[ordinary])}"
    return words


def headline(n_rejected: int, n_tested: int, rate: ErrorRate, fdr: bool) -> str:
    controlled = "false discovery rate" if fdr else f"k={rate.k}, gamma={rate.gamma:g}"
    controlled += f", alpha={rate.alpha:g}"
    return f"{n_rejected:,} of {n_tested:,} hypotheses rejected ({controlled})"


def _guarantee(report: DecisionReport, rate: ErrorRate) -> str:
    errors = []
    if rate.k > 1:
        errors.append(f"{rate.k} or more false rejections")
    if rate.gamma:
        errors.append(f"a false discovery proportion above {100 * rate.gamma:g}%")
    event = " together with ".join(errors) or "any false rejection"
    claim = f"the probability of {event} is at most {100 * rate.alpha:g}%"
    if report.fdr:
        claim = (
            "the false discovery rate, the expected share of false rejections, is at most "
            f"{100 * rate.alpha:g}%, though in one study the share can be far higher"
        )
    if report.condition is None:
        return (
            f"None. The aim is that {claim}, but empirical Bayes has no guarantee when all null "
            "hypotheses are true, even in large samples."
        )
    return f"{claim[0].upper()}{claim[1:]}. This holds {report.condition}."


def paragraphs(
    report: DecisionReport, rate: ErrorRate, names: Array, n_weak: int, n_borderline: int
) -> Paragraphs:
    method = report.procedure
    if report.algorithm:
        method += f", {report.algorithm} algorithm"
    if report.reject_first:
        method += ", always rejecting the k - 1 strongest"
    notes = list(report.notes)
    if safeguards := safeguard_line(report, names):
        notes.append(safeguards)
    if n_weak:
        notes.append(
            f"Rejections with an unadjusted p-value above alpha: {n_weak:,}. This error rate "
            "tolerates them, but alone they would not be significant."
        )
    if n_borderline:
        notes.append(
            f"Rejections that are borderline at {report.n_resamples:,} resamples: "
            f"{n_borderline:,}. Raise n_resamples to settle them."
        )
    return [
        ("Guarantee", _guarantee(report, rate)),
        ("Tested", f"{report.tested}."),
        ("Method", f"{method}."),
        *(("Note", note) for note in notes),
    ]


def as_text(title: str, body: Paragraphs, rejected: Array) -> str:
    if len(rejected):
        body = [*body[:3], ("Rejected", f"{listing(rejected, limit=5)}."), *body[3:]]
    return "\n".join([f"Decision: {title}", *as_lines(body)])


def as_lines(body: Paragraphs) -> list[str]:
    wrap = partial(fill, width=96, subsequent_indent=" " * 13, break_on_hyphens=False)
    return [wrap(text, initial_indent=f"  {label + ':':<11}") for label, text in body]


def paragraphs_as_html(body: Paragraphs) -> str:
    return "".join(
        f'<p style="margin:0.2em 0"><em>{label}:</em> {escape(text)}</p>' for label, text in body
    )


def in_html(content: str) -> str:
    # Notebooks would typeset a name between dollar signs; these classes turn that off.
    return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:60em">{content}</div>'


def as_html(title: str, body: Paragraphs, top: pd.DataFrame, n_tested: int) -> str:
    rest = ""
    if n_tested > len(top):
        rest = f"<p>The strongest {len(top)}; <code>to_frame()</code> has them all.</p>"
    return in_html(
        f"<p><strong>{title}</strong></p>{paragraphs_as_html(body)}"
        f"{top.to_html(escape=True, border=0, float_format='{:.4g}'.format)}{rest}"
    )
