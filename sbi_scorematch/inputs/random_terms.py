"""Take lme4's random terms, such as `(1 + x | subject)`, out of a formula."""

from __future__ import annotations

from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

__all__ = ["RandomTerm", "split_formula"]


class RandomTerm(NamedTuple):
    """The formula `text` of some effects, the columns of their `factor`, and whether they are `correlated`."""

    text: str
    factor: tuple[str, ...]
    correlated: bool


def split_formula(parameter: str, text: Any) -> tuple[Any, list[RandomTerm]]:
    """The fixed part of the formula of `parameter`, and its random terms."""
    try:
        tokens = list(tokenize(text)) if isinstance(text, str) else []
    except FormulaicError:  # The fixed part's reader names the fault.
        tokens = []
    words = [token.token for token in tokens]
    bars = [i for i, token in enumerate(tokens) if token.kind is Token.Kind.OPERATOR and "|" in token.token]
    if not bars:
        return text, []
    depths = [words[:i].count("(") - words[: i + 1].count(")") for i in range(len(words))]
    bar = bars[-1]
    first = max((i for i in range(bar) if depths[i] == 0), default=bar)
    last = min((i for i in range(bar, len(words)) if depths[i] == 0), default=bar)
    before = text[: tokens[first].source_start].rstrip()
    after = text[tokens[last].source_end + 1 :].lstrip()
    added = before[-1:] in ("", "+", "~") and after[:1] in ("", "+", "-")
    if depths[bar] != 1 or words[bar] not in ("|", "||") or bar in (first + 1, last) or not added:
        raise ValueError(
            f"The formula of {parameter!r} must add each random term in its own brackets, as in x + (1 + x | subject)."
        )
    inner = text[tokens[first].source_end + 1 : tokens[bar].source_start]
    rest = before[:-1] + after if before.endswith("+") else f"{before} 1 {after}"
    fixed, earlier = split_formula(parameter, rest)
    factors = _factors(parameter, tokens[bar + 1 : last])
    return fixed, [*earlier, *(RandomTerm(inner, factor, words[bar] == "|") for factor in factors)]


def _factors(parameter: str, tokens: list[Token]) -> list[tuple[str, ...]]:
    """As in lme4, `a:b` groups by both columns together, and `a/b` by `a` and by `a:b`."""
    names = [token.token for token in tokens[::2]]
    joints = [token.token for token in tokens[1::2]]
    well_formed = len(names) > len(joints) and set(joints) <= {":", "/"}
    if not well_formed or any(token.kind is not Token.Kind.NAME for token in tokens[::2]):
        raise ValueError(
            f"The formula of {parameter!r} groups by {''.join(token.token for token in tokens)!r}, but a grouping "
            "factor is a column of covariates, or several as in site:plot and site/plot. Write crossed factors as "
            "(1 | subject) + (1 | item)."
        )
    return [tuple(names[:count]) for count, joint in enumerate([*joints, "/"], 1) if joint == "/"]
