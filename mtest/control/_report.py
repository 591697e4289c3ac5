"""A `Decision` in words, as text and as HTML."""

from html import escape
from textwrap import fill
from typing import TYPE_CHECKING

from mtest._messages import listing

if TYPE_CHECKING:
    from mtest.control._decision import Decision

_TOP_ROWS = 10


def headline(decision: "Decision") -> str:
    return (
        f"{decision.n_rejected:,} of {decision._solution.ranking.size:,} hypotheses rejected "
        f"(k={decision.k}, gamma={decision.gamma:g}, alpha={decision.alpha:g})"
    )


def _guarantee(decision: "Decision") -> str:
    errors = []
    if decision.k > 1:
        errors.append(f"{decision.k} or more false rejections")
    if decision.gamma:
        errors.append(f"a false discovery proportion above {100 * decision.gamma:g}%")
    event = " together with ".join(errors) or "any false rejection"
    claim = f"the probability of {event} is at most {100 * decision.alpha:g}%"
    if decision._account.condition is None:
        return (
            f"None. The aim is that {claim}, but empirical Bayes has no guarantee when all null "
            "hypotheses are true, even in large samples."
        )
    return f"{claim[0].upper()}{claim[1:]}. This holds {decision._account.condition}."


def _paragraphs(decision: "Decision") -> list[tuple[str, str]]:
    account = decision._account
    method = [account.procedure]
    if account.algorithm:
        method.append(f"{account.algorithm} algorithm")
    if account.reject_first:
        method.append("always rejecting the k - 1 strongest")
    notes = list(account.notes)
    if n_weak := decision.n_unadjusted_above_alpha:
        notes.append(
            f"Rejections with an unadjusted p-value above alpha: {n_weak:,}. This error rate "
            "tolerates them, but alone they would not be significant."
        )
    if n_borderline := int(decision.borderline.sum()):
        notes.append(
            f"Rejections that are borderline at {decision.n_resamples:,} resamples: "
            f"{n_borderline:,}. Raise n_resamples to settle them."
        )
    return [
        ("Guarantee", _guarantee(decision)),
        ("Tested", f"{account.tested}."),
        ("Method", f"{', '.join(method)}."),
        *(("Note", note) for note in notes),
    ]


def as_text(decision: "Decision") -> str:
    paragraphs = _paragraphs(decision)
    if decision.n_rejected:
        strongest = decision._solution.ranking.order[: decision.n_rejected]
        paragraphs.insert(3, ("Rejected", f"{listing(decision.names[strongest], limit=5)}."))
    lines = [
        fill(
            text,
            96,
            initial_indent=f"  {label + ':':<11}",
            subsequent_indent=" " * 13,
            break_on_hyphens=False,
        )
        for label, text in paragraphs
    ]
    return "\n".join([f"Decision: {headline(decision)}", *lines])


def as_html(decision: "Decision") -> str:
    ranking = decision._solution.ranking
    top = ranking.order[:_TOP_ROWS]
    table = decision._table(top, decision._adjusted(len(top), for_display=True))
    paragraphs = "".join(
        f'<p style="margin:0.2em 0"><em>{label}:</em> {escape(text)}</p>'
        for label, text in _paragraphs(decision)
    )
    rest = ""
    if ranking.size > len(top):
        rest = f"<p>The strongest {len(top)}; <code>to_frame()</code> has them all.</p>"
    # Notebooks would typeset a name between dollar signs; these classes turn that off.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width:60em">'
        f"<p><strong>{headline(decision)}</strong></p>{paragraphs}"
        f"{table.to_html(escape=True, border=0, float_format='{:.4g}'.format)}{rest}</div>"
    )
