"""Take a formula apart, with no data. Its operators and their precedence are R's."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

from ..._core import limits
from .expressions import QUOTED, Expression, unquoted

_TOKEN = re.compile(rf"{QUOTED}|%\w*%|\*\*|[\w.]+|\S", re.DOTALL)
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 6, "**": 6}
_OF_A_SIGN = 5  # the precedence of a unary + or -
_GROUP = ""  # the first factor of a term that is a random effect
_EXAMPLE = "'~ bs(depth, df=4) + C(gear) + (1 | vessel)'"
_FEWER = "Name the terms that you need, or pass many slopes as covariates= with no formula."

Term = tuple[str, ...]  # the keys of its factors
Products = tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class Syntax:
    """What the ``text`` of a formula says. ``response`` is its left-hand side, if any.

    ``as_in_r`` is false for a fit saved before format 9, which keeps the columns that were fitted.
    """

    text: str
    response: str
    intercept: bool
    terms: Products
    groups: Products
    factors: dict[str, Expression]
    as_in_r: bool = True

    @property
    def variables(self) -> list[str]:
        """The names that it reads."""
        names = (name for factor in self.factors.values() for name in factor.variables)
        return [*dict.fromkeys(names)]

    @property
    def in_factors(self) -> set[str]:
        """The variables that ``C`` marks as categories."""
        return {name for factor in self.factors.values() for name in factor.levelled}

    @property
    def levelled(self) -> set[str]:
        """The variables whose values name levels, even if they are numbers."""
        grouping = {key for group in self.groups for key in group}
        return self.in_factors | (grouping & {*self.variables})

    def reads(self, keys: tuple[str, ...]) -> set[str]:
        """Return the variables of a term."""
        return {name for key in keys for name in self.factors[key].variables}


def parse(text: str) -> Syntax:
    """Check a formula. Nothing in it is run."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be text such as {_EXAMPLE}, not {type(text).__name__}.")
    limits.check(len(text), limits.MOST_CHARACTERS, f"formula has {len(text):,} characters", _FEWER)
    tokens = [*_TOKEN.finditer(text)]
    response = ""
    for i, token in enumerate(tokens):
        if token[0] == "~":
            response = unquoted(text[: token.start()].strip())
            tokens = tokens[i + 1 :]
            break
    parser = _Parser(tokens)
    try:
        every = parser.sum_until("")
    except (SyntaxError, RecursionError) as error:
        reason = getattr(error, "msg", "it is nested too deeply")
        raise ValueError(f"formula cannot be read: {reason}. Write it like {_EXAMPLE}.") from None
    terms = tuple(sorted((term for term in every if _GROUP not in term), key=len))
    groups = tuple(term[1:] for term in every if _GROUP in term)
    factors = {key: parser.factors[key] for term in groups + terms for key in term}
    return Syntax(text, response, parser.intercept, terms, groups, factors)


class _Parser:
    """Read tokens into lists of terms. A 0 or a 1 sets the intercept, wherever it stands."""

    def __init__(self, tokens: list[re.Match[str]]) -> None:
        self.tokens = tokens
        self.at = 0
        self.summands = 1
        self.intercept = True
        self.is_removing = False
        self.factors: dict[str, Expression] = {}

    def _peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead][0] if self.at + ahead < len(self.tokens) else ""

    def _take(self) -> str:
        self.at += 1
        return self._peek(-1)

    def sum_until(self, end: str) -> list[Term]:
        terms = self._operation(1)
        token = self._take()
        if token == "|":
            raise SyntaxError(
                "a group's effect can only be a level: write (1 | group) as a term of its own. "
                "For a slope in each group, write x:C(group)"
            )
        if token != end:
            raise SyntaxError(f"{token!r} is out of place" if token else "a bracket is left open")
        return terms

    def _operation(self, least: int) -> list[Term]:
        """Read on for as long as the operators have at least some precedence."""
        terms = self._operand()
        while _PRECEDENCE.get(self._peek(), 0) >= least:
            operator = self._take()
            if operator in ("^", "**"):
                terms = _power(terms, self._take())
            elif operator == "-":
                removed = {*map(frozenset, self._removed(_PRECEDENCE["-"] + 1))}
                terms = [term for term in terms if frozenset(term) not in removed]
            else:
                if operator == "+":
                    self.summands += 1
                _check_count(self.summands)
                terms = _combined(operator, terms, self._operation(_PRECEDENCE[operator] + 1))
        return terms

    def _removed(self, least: int) -> list[Term]:
        self.is_removing = not self.is_removing
        terms = self._operation(least)
        self.is_removing = not self.is_removing
        return terms

    def _operand(self) -> list[Term]:
        token = self._take()
        if token == "+":
            return self._operation(_OF_A_SIGN)
        if token == "-":
            self._removed(_OF_A_SIGN)
            return []
        if token in ("0", "1"):
            self.intercept = (token == "1") != self.is_removing
            return []
        if token == "(" and (self._peek(), self._peek(1)) == ("1", "|"):
            self.at += 2
            return _interactions([(_GROUP,)], self.sum_until(")"))
        return self.sum_until(")") if token == "(" else [(self._factor(token),)]

    def _factor(self, token: str) -> str:
        """Read a name or a call, and return its key."""
        if not re.fullmatch(r"`.+`|(?![\d.]+$)[\w.]+", token, re.DOTALL):
            fix = "is no variable. Put arithmetic within I(), and an odd name within backticks"
            raise SyntaxError(f"{token!r} {fix}" if token else "a term is missing at its end")
        if self._peek() == "(":
            factor = Expression(self._call(), is_name=False)
        else:
            factor = Expression(unquoted(token), is_name=True)
        if self.factors.setdefault(factor.key, factor).variables != factor.variables:
            raise SyntaxError(f"{factor.key} is both a name and a call. Rename that variable")
        return factor.key

    def _call(self) -> str:
        """Return the text of the call whose name was just taken."""
        name = self.tokens[self.at - 1]
        depth = 0
        while token := self._take():
            if token == "(":
                depth += 1
            elif token == ")":
                depth -= 1
            if not depth:
                return name.string[name.start() : self.tokens[self.at - 1].end()]
        raise SyntaxError("a bracket is left open")


def _combined(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator == "+":
        return _distinct(left + right)
    if not (left and right) or any(_GROUP in term for term in left + right):
        raise SyntaxError(
            f"{operator} needs variables on both sides. A 0, a 1 or a group is a term of its own, "
            "and arithmetic goes within I()"
        )
    if operator == "/":
        return _distinct(left + _interactions([sum(left, ())], right))
    if operator == "%in%":
        return _interactions(left, [sum(right, ())])
    if operator == "*":
        return _distinct(left + right + _interactions(left, right))
    return _interactions(left, right)


def _power(terms: list[Term], exponent: str) -> list[Term]:
    if not exponent.isdecimal() or int(exponent) < 1:
        raise SyntaxError("the power of a sum must be a whole number. For x squared, write I(x**2)")
    limits.check(int(exponent), limits.MOST_FACTORS, f"formula has the power {exponent}", _FEWER)
    crossed = terms
    for _ in range(int(exponent) - 1):
        crossed = _combined(":", terms, crossed)
    return crossed


def _interactions(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a, b in product(left, right))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Keep the first of the terms that have the same factors, and refuse too many."""
    kept: dict[frozenset[str], Term] = {}
    for term in terms:
        kept.setdefault(frozenset(term), term)
        _check_count(len(kept))
        limits.check(len(term), limits.MOST_FACTORS, "formula has a term of many factors", _FEWER)
    return [*kept.values()]


def _check_count(terms: int) -> None:
    limits.check(terms, limits.MOST_TERMS, "formula has too many terms", _FEWER)
