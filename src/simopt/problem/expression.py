"""Arithmetic on parameters and outputs, as users write it in a problem file.

Python's ``ast`` parses the text, and ``simpleeval`` evaluates the tree: nothing is ever compiled or run. In between,
the tree is rebuilt from floats, names and the NumPy functions below. Anything else is refused, and as there are no
integers, a power such as ``9**9**9`` overflows at once instead of filling the memory.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from simopt.errors import SimoptError, unknown
from simopt.files.numbers import parse_prefixed, prefix_advice
from simopt.problem.arrays import Array
from simopt.problem.parameter import Parameter

MAX_LENGTH = 10_000
MAX_DEPTH = 100
"""Keeps evaluation well inside Python's limit on recursion. A long sum counts as one level."""

_UNARY = {name: getattr(np, name) for name in "abs sqrt exp log log10 sin cos tan tanh floor ceil".split()}  # noqa: SIM905
_SEVERAL = {"min": np.minimum, "max": np.maximum, "Add": np.add, "And": np.minimum, "Or": np.maximum}
_OPERATORS = {"Mult": np.multiply, "Div": np.divide, "Pow": np.power, "Mod": np.mod, "USub": np.negative}
_TESTS = {"Lt": np.less, "LtE": np.less_equal, "Gt": np.greater, "GtE": np.greater_equal}
_TESTS |= {"Eq": np.equal, "NotEq": np.not_equal}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **_UNARY,
    **_OPERATORS,
    **{name: lambda *values, pair=pair: reduce(pair, values) for name, pair in _SEVERAL.items()},
    **{name: lambda a, b, test=test: np.where(np.isnan(a + b), np.nan, test(a, b)) for name, test in _TESTS.items()},
    "IfExp": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test, a, b)),
}
_SIGNS = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "−": "-", "×": "*", "·": "*", "=": "=="}
_RELATION = re.compile(r"<=|>=|==|!=|[<>=≤≥≠]")
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_KEYWORDS = ("if", "else", "and", "or")


class Expression:
    """A formula such as ``cost + 20 * wait``.

    A name is one of the ``declared`` outputs, or else a parameter, or else, if ``declared`` is None, some output.
    Backticks quote a name that is not a plain word. A comparison is 1 or 0, and a category is compared with its text.

    Attributes:
        outputs: The outputs that it reads.
        parameters: The parameters that it reads.
    """

    def __init__(self, text: str, parameters: Sequence[Parameter], declared: Sequence[str] | None = None) -> None:
        self.text, self._declared = text.strip(), declared
        self._known = {p.name: (index, p) for index, p in enumerate(parameters)}
        self._names: list[str] = []
        if len(text) > MAX_LENGTH:
            raise self._fault(f"it is longer than the limit of {MAX_LENGTH:,} characters. Use a Python function.")
        try:
            self._tree = self._rebuild(ast.parse(self._spell(), mode="eval").body, 0)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._fault("check its brackets, and that an operator stands between any two values.") from None
        self.parameters = tuple(name for name in self._names if self._is_parameter(name))
        self.outputs = tuple(name for name in self._names if name not in self.parameters)

    def __call__(self, psi: Array, outputs: Mapping[str, Any] | None = None) -> Array:
        """The value for ``psi`` (..., parameters) and the ``outputs`` by name, which broadcast together."""
        given = {**(outputs or {}), **{name: psi[..., self._known[name][0]] for name in self.parameters}}
        return _evaluate(self._tree, {f"v{index}": given[name] for index, name in enumerate(self._names)})

    def _fault(self, cause: object) -> SimoptError:
        return SimoptError(f"Cannot read the expression {self.text!r:.120}: {cause}")

    def _is_parameter(self, name: str) -> bool:
        return name in self._known and name not in (self._declared or ())

    def _spell(self) -> str:
        """The text as Python, with each name replaced, so that ``yield`` and ``wait-time`` are names too."""
        odd = [name for name in (*self._known, *(self._declared or ())) if not name.isidentifier()]
        odd = sorted((name for name in odd if re.search(r"[^\W\d]", name)), key=len, reverse=True)
        token = (
            rf"(?P<quoted>{_QUOTED})|(?P<odd>{'|'.join(map(re.escape, odd)) or '(?!)'})(?![\w.])"
            r"|(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?P<prefix>\w*))"
            r"|(?P<word>[^\W\d][\w.]*(?:\[\d+\])?)(?P<call>\s*\()?|<=|>=|==|!=|."
        )

        def spelt(match: re.Match[str]) -> str:
            if match["prefix"]:
                if (number := parse_prefixed(match[0])) is None:
                    raise self._fault(prefix_advice(match[0]) or f"{match[0]} is no number. Write a product with *.")
                return repr(number)
            if match["number"]:
                return re.sub(r"^0+(?=\d)", "", match[0])
            if match["word"] in _KEYWORDS or (match["quoted"] and match[0][0] != "`"):
                return match[0]
            if match["call"]:
                if match["word"] not in (*_UNARY, "min", "max"):
                    raise self._fault(unknown("function", match["word"], (*_UNARY, "min", "max")))
                return match[0]
            if match["quoted"] or match["odd"] or match["word"]:
                return self._variable(match[0].strip("`"))
            if match[0] == "#":
                raise SyntaxError
            return _SIGNS.get(match[0], match[0])

        return re.sub(token, spelt, " ".join(self.text.splitlines())).strip()

    def _variable(self, name: str) -> str:
        known = [*(self._declared or ()), *self._known]
        if name not in known and name == "pi":
            return f" {np.pi!r} "
        if name not in known and self._declared is not None:
            alike = [own for own in known if own.casefold() == name.casefold()]
            if len(alike) != 1:
                raise self._fault(unknown("parameter or output" if self._declared else "parameter", name, known))
            name = alike[0]
        if name not in self._names:
            self._names.append(name)
        return f" v{self._names.index(name)} "

    def _category(self, node: ast.expr) -> Parameter | None:
        name = self._names[int(node.id[1:])] if isinstance(node, ast.Name) else ""
        return self._known[name][1] if self._is_parameter(name) and self._known[name][1].categorical else None

    def _rebuild(self, node: ast.expr, depth: int) -> ast.expr:
        if depth > MAX_DEPTH:
            raise self._fault(f"it is nested more than {MAX_DEPTH} deep. Use a Python function.")

        def call(function: str, *arguments: ast.expr) -> ast.expr:
            return self._call(function, [self._rebuild(argument, depth + 1) for argument in arguments])

        match node:
            case ast.Constant(int() | float() as value):
                return self._constant(float(value) if abs(value) < 1e308 else np.inf)
            case ast.Name():
                if category := self._category(node):
                    example = f"{category.name} == {category.values[0]!r}"
                    raise self._fault(f"{category.name} is a category. Compare it with a text, as in {example}.")
                return ast.Name(node.id)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._rebuild(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return call("USub", operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms: list[ast.expr] = []
                while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                    terms.append(node.right if isinstance(node.op, ast.Add) else ast.UnaryOp(ast.USub(), node.right))
                    node = node.left
                return call("Add", node, *reversed(terms))
            case ast.BinOp(left, operator, right) if type(operator).__name__ in _OPERATORS:
                return call(type(operator).__name__, left, right)
            case ast.BoolOp(operator, values) if all(isinstance(v, ast.Compare | ast.BoolOp) for v in values):
                return call(type(operator).__name__, *values)
            case ast.IfExp(test, body, otherwise):
                return call("IfExp", test, body, otherwise)
            case ast.Compare(left, tests, others) if all(type(test).__name__ in _TESTS for test in tests):
                pairs = zip(tests, [left, *others], others, strict=False)
                return self._call("And", [self._compare(type(t).__name__, a, b, depth + 1) for t, a, b in pairs])
            case ast.Call(ast.Name(name), arguments, []) if name in (*_UNARY, "min", "max"):
                if len(arguments) != 1 if name in _UNARY else len(arguments) < 2:
                    raise self._fault(f"{name} takes {'one value' if name in _UNARY else 'two values or more'}.")
                return call(name, *arguments)
        raise self._fault("it may hold only numbers, names, + - * / ** %, comparisons and functions such as sqrt.")

    def _compare(self, test: str, left: ast.expr, right: ast.expr, depth: int) -> ast.expr:
        for name, text in ((left, right), (right, left)):
            if (category := self._category(name)) and test in ("Eq", "NotEq") and isinstance(text, ast.Constant):
                return self._call(test, [name, ast.Constant(category.number(str(text.value)))])
        return self._call(test, [self._rebuild(left, depth), self._rebuild(right, depth)])

    def _call(self, function: str, arguments: list[ast.expr]) -> ast.expr:
        tree = ast.Call(ast.Name(function), arguments, [])
        constant = all(isinstance(argument, ast.Constant) for argument in arguments)
        return self._constant(float(_evaluate(tree, {}))) if constant else tree

    def _constant(self, value: float) -> ast.expr:
        if not np.isfinite(value):
            raise self._fault("a part of it is too large for a number, or undefined.")
        return ast.Constant(value)


def _evaluate(tree: ast.expr, names: dict[str, Any]) -> Array:
    from simpleeval import SimpleEval

    with np.errstate(all="ignore"):
        return np.asarray(SimpleEval({}, _FUNCTIONS, names).eval("", tree), dtype=np.float64)


def relations(text: str) -> list[tuple[str, str, str]]:
    """The texts (left, relation, right) of a comparison; two for a chain such as ``1 <= a + b <= 5``."""
    sides, signs, depth, begin = [], [], 0, 0
    for match in re.finditer(rf"{_QUOTED}|[()]|{_RELATION.pattern}", text):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if not depth and _RELATION.fullmatch(match[0]):
            sides.append(text[begin : match.start()].strip())
            signs.append(_SIGNS.get(match[0], match[0]))
            begin = match.end()
    sides.append(text[begin:].strip())
    if not signs or not all(sides):
        raise SimoptError(f"{text!r:.120} compares nothing. Write two sides with <=, >= or == between them.")
    if re.search(r"\b(?:and|or|if)\b", _outside_brackets(text)):
        raise SimoptError(
            f"{text!r:.120} joins comparisons. Write each as an item of its own; for a choice of limits, "
            "use brackets, as in a <= (5 if b > 2 else 10)."
        )
    return list(zip(sides, signs, sides[1:], strict=False))


def _outside_brackets(text: str) -> str:
    text, count = re.sub(_QUOTED, "", text), 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return text
