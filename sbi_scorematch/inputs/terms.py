"""Parse a formula into terms, and read their factors as Python expressions of the covariates."""

from __future__ import annotations

import ast
import datetime
import re
from collections.abc import Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

__all__ = ["OFFSET", "Expression", "parse_terms"]

OFFSET = "_offset_"  # What the function `offset` is called once parsed, since a covariate may have that name too.
_SCALARS = (int, float, str, np.generic, datetime.date, datetime.timedelta)
_QUOTED = re.compile(r"`([^`]*)`|\bQ\((['\"])(.*?)\2\)")


def parse_terms(subject: str, parameter: str, text: Any) -> list[Term]:
    """The terms of the formula of `parameter`. What formulaic would silently read in another sense is refused."""
    if not isinstance(text, str):
        raise TypeError(f'{subject} must be text such as "age + C(group)"; got {text!r}.')
    try:
        tokens = list(tokenize(text))
        words = [token.token for token in tokens]
        if "~" in words and words[: words.index("~")] not in ([], [parameter]):
            raise ValueError(f"{subject} must be only a right side, such as {text.partition('~')[2].strip()!r}.")
        bare = re.sub(r"\(\n(.*)\n\)", r"\1", "\n".join(words)).splitlines()  # (x) is x
        for left, operator, right in zip(bare, bare[1:], bare[2:], strict=False):
            if (operator in ("^", "**") and left != ")") or (operator in ("*", ":") and left == right):
                power = f"{left}**{2 if left == right else right}"
                raise ValueError(f"{subject} has {left}{operator}{right}, which is only {left}. Write I({power}).")
        terms = list(formulaic.Formula(text[tokens[words.index("~")].source_end + 1 :] if "~" in words else text))
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"{subject}, {text!r}, cannot be read: {str(error).splitlines()[0]}") from None
    offsets = [term for term in terms for factor in term.factors if factor.expr.startswith("offset(")]
    if len(offsets) != sum(word.startswith("offset(") for word in words) or any(len(t.factors) > 1 for t in offsets):
        raise ValueError(f"{subject} must add each offset once and on its own, as in x + offset(-2 * z).")
    return terms


class Expression:
    """One factor, such as `age` or `np.log(age)`. A covariate's name may stand in backticks."""

    def __init__(self, factor: Factor) -> None:
        self._quoted: dict[str, str] = {}
        self.is_column = factor.eval_method is Factor.EvalMethod.LOOKUP
        text = f"`{factor.expr}`" if self.is_column else re.sub(r"^offset\(", f"{OFFSET}(", factor.expr)
        self._tree = ast.parse(_QUOTED.sub(self._alias, text).strip(), mode="eval").body

    def __str__(self) -> str:
        return re.sub(r"\b_quoted\d+_\b", lambda alias: f"`{self._quoted[alias[0]]}`", ast.unparse(self._tree))

    @property
    def has_caret(self) -> bool:
        """Whether it uses `^`, which is no power in Python."""
        return any(isinstance(node, ast.BitXor) for node in ast.walk(self._tree))

    def variables(self, within: str | None = None) -> list[str]:
        """The names that it reads, or that its calls of the function `within` do."""
        calls = [node for node in ast.walk(self._tree) if isinstance(node, ast.Call)]
        roots = [call for call in calls if ast.unparse(call.func) == within] if within else [self._tree]
        functions = [call.func for call in calls]
        nodes = [node for root in roots for node in ast.walk(root) if node not in functions]
        names = [node for node in nodes if isinstance(node, ast.Name)]
        own = {node.arg for node in nodes if isinstance(node, ast.arg)}  # of a lambda, and then of a comprehension
        own |= {name.id for name in names if isinstance(name.ctx, ast.Store)}
        return [self._quoted.get(name.id, name.id) for name in names if name.id not in own]

    def evaluate(self, scope: Mapping[str, Any], node: ast.expr | None = None) -> Any:
        """Its value, or that of one `node`."""
        aliases = {alias: scope[name] for alias, name in self._quoted.items()}
        return eval(ast.unparse(node or self._tree), {**scope, **aliases})

    def freeze(self, scope: Mapping[str, Any], rows: pd.DataFrame, constants: dict[str, Any]) -> None:
        """Replace each summary of the `rows`, such as `x.mean()`, by a name, and put its value in `constants`."""

        def frozen(node: Any) -> Any:
            if isinstance(node, list):
                return list(map(frozen, node))
            if not isinstance(node, ast.AST) or isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
                return node
            if isinstance(node, ast.Call) and _is_summary(value := self.evaluate(scope, node), len(rows)):
                names = (self._quoted.get(part.id, part.id) for part in ast.walk(node) if isinstance(part, ast.Name))
                if any(name in rows.columns for name in names):
                    constants[constant := f"_constant{len(constants)}_"] = value
                    return ast.Name(constant, ast.Load())
            return type(node)(**{field: frozen(child) for field, child in ast.iter_fields(node)})

        self._tree = frozen(self._tree)

    def _alias(self, match: re.Match[str]) -> str:
        self._quoted[alias := f"_quoted{len(self._quoted)}_"] = match[1] or match[3]
        return alias


def _is_summary(value: Any, rows: int) -> bool:
    return isinstance(value, _SCALARS) or (type(value) in (np.ndarray, pd.Series) and value.shape[:1] != (rows,))
