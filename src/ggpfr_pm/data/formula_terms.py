"""A formula's terms, multiplied out by Wilkinson's notation and sorted by their kind."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from ggpfr_pm.data.censoring import NO_INTERVALS
from ggpfr_pm.data.events import LATE_ENTRY
from ggpfr_pm.data.expressions import Expression, Formula, Interaction
from ggpfr_pm.data.parsing import Node, parse, pointed
from ggpfr_pm.data.transformations import Syntax, from_left
from ggpfr_pm.support.errors import TooLargeError
from ggpfr_pm.terms.base import Term
from ggpfr_pm.terms.registry import TERMS

Factors: TypeAlias = tuple[Expression, ...]
"""The factors of one term; none for the intercept."""
_MOST_TERMS = 1000
_BESIDE_RESPONSE = dict.fromkeys(["p", "prop", "proportion"], "trials") | {"censored": "censored"}
_KEPT_INTERCEPT = "The intercept is always there, and 1 is the only constant."


def _name(term: Factors) -> str:
    return ":".join(factor.text for factor in term)


class FormulaTerms:
    syntax_class = Syntax

    def __init__(self, text: str, columns: Sequence[Hashable] | None) -> None:
        left, right = parse(text)
        functions = dict.fromkeys(kind.function for kind in TERMS if kind.function)
        self.syntax = self.syntax_class(text, columns, [*functions, "offset"])
        self._varying: list[Factors] = []
        self._calls: list[tuple[type[Term], Hashable, list[Expression]]] = []
        """For each call such as s(x): the kind of term, its entry, and the columns in it."""
        self._offsets: list[Expression] = []
        self._subtracted: list[tuple[Node, Factors]] = []
        self.groupings: dict[tuple[str, ...], tuple[Node, list[Factors]]] = {}
        """The random effects: by their columns, their place and their slopes."""
        if right.is_binary("|"):
            raise self.syntax.error(right, "Put a random effect in brackets, as in (1 | site).")
        self._root, self._of_response = right, self._left_side(left)
        self._linear = self._expand(right, 0, outermost=True)

    def _column(self, node: Node) -> str:
        found = self.syntax.expression(node)
        if found.operation != "column":
            advice = "Add the transformed response to the table, or choose a family that suits it."
            raise self.syntax.error(node, f"This must be a column's name. {advice}")
        return str(found.value)

    def _left_side(self, node: Node) -> dict[str, str]:
        """The response, and any argument that goes with it."""
        if node.callee == "censored" and len(node.parts) != 2:
            problem = "censored() takes the response and its status, as in censored(y, status)."
            raise self.syntax.error(
                node, f"{problem} {NO_INTERVALS}" if node.parts[2:] else problem
            )
        if node.callee in ("cbind", "mvbind") or node.is_binary("+"):
            raise self.syntax.error(
                node,
                "This must be a column's name. For several responses give a list of formulas, one "
                "for each; for successes out of trials write p(successes, trials); for a sum, add "
                "it to the table.",
            )
        self.is_event = node.callee == "event"
        if self.is_event:
            if len(node.parts) != 2:
                problem = "event() takes the time and the status, as in event(day_of_death, died)."
                raise self.syntax.error(
                    node, f"{problem} {LATE_ENTRY}" if node.parts[2:] else problem
                )
            # The time's column becomes each row's exposure, which the family takes as its trials.
            return dict(zip(("trials", "response"), map(self._column, node.parts), strict=True))
        if second := _BESIDE_RESPONSE.get(node.callee or ""):
            if len(node.parts) != 2:
                problem = f"Give the successes and the trials, as in {node.callee}(y, n)."
                raise self.syntax.error(node, problem)
            response, other = map(self._column, node.parts)
            return {"response": response, second: other}
        return {"response": self._column(node)}

    def _argument(self, node: Node) -> Expression:
        """A column in brackets keeps its name."""
        while node.kind == "group":
            (node,) = node.parts
        return self.syntax.expression(node, top=False)

    def _call(self, kind: type[Term], node: Node) -> None:
        parts = [*map(self._argument, node.parts)]
        arguments = [x.value if isinstance(x.value, float) else x.text for x in parts]
        try:
            entry = kind.entry_of_call(arguments)
        except ValueError as error:
            raise self.syntax.error(node, str(error)) from None
        needed = kind.columns_of([entry])
        columns = [x for x, given in zip(parts, arguments, strict=True) if str(given) in needed]
        self._calls.append((kind, entry, columns))

    def _add_offset(self, node: Node) -> None:
        offset = self._argument(node)
        if node.kind == "comparison":
            offset = replace(offset, text=f"({offset.text})")
        if offset not in self._offsets:
            self._offsets.append(offset)

    def _special(self, node: Node, depth: int) -> None:
        """Take a random effect, an offset, or a call that names a kind of term."""
        if node.callee == "varying" and node.parts:
            terms = (term for part in node.parts for term in self._expand(part, depth))
            self._varying = self._distinct(node, [*self._varying, *filter(None, terms)])
        elif node.callee == "offset" and len(node.parts) == 1:
            self._add_offset(node.parts[0])
            self.syntax.check_depth(node, len(self._offsets))
        elif node.callee and (kinds := [kind for kind in TERMS if kind.function == node.callee]):
            self._call(min(kinds, key=lambda kind: abs(kind.n_arguments - len(node.parts))), node)
        elif not node.is_binary("|"):
            raise self.syntax.error(node, f"{node.callee}() takes one argument.")
        else:
            slopes, groups = (self._expand(part, depth) for part in node.parts)
            for group in groups:
                if {factor.operation for factor in group} != {"column"}:
                    raise self.syntax.error(node, "After | name the cluster: site, or region:site.")
                columns = tuple(str(factor.value) for factor in group)
                columns = next((c for c in self.groupings if set(c) == set(columns)), columns)
                place, known = self.groupings.get(columns, (node, []))
                self.groupings[columns] = place, self._distinct(node, filter(None, known + slopes))

    def _distinct(self, node: Node, terms: Iterable[Factors]) -> list[Factors]:
        found: dict[frozenset[Expression], Factors] = {}
        for term in terms:
            found.setdefault(frozenset(term), term)
            if len(found) > _MOST_TERMS:
                problem = (
                    f"This expands to more than {_MOST_TERMS:,} terms, which is the limit. Lower "
                    "the power, or name the interactions that you need."
                )
                raise TooLargeError(pointed(self.syntax.text, node.place, problem))
        return list(found.values())

    def _sum(self, node: Node, depth: int, outermost: bool) -> list[Factors]:
        """A long sum nests to the left, so it is unrolled without recursion."""
        steps, root = [], node
        while node.is_binary("+", "-"):
            steps.append(node)
            node = node.parts[0]
        terms = {frozenset(term): term for term in self._expand(node, depth, outermost)}
        for step in reversed(steps):
            for term in self._expand(step.parts[1], depth, outermost and step.value == "+"):
                if step.value == "+":
                    terms.setdefault(frozenset(term), term)
                elif not term:
                    raise self.syntax.error(step, _KEPT_INTERCEPT)
                else:
                    terms.pop(frozenset(term), None)
                    self._subtracted += [(step, term)] * outermost
            if len(terms) > _MOST_TERMS:
                break
        return self._distinct(root, terms.values())

    def _power(self, node: Node, depth: int) -> list[Factors]:
        base, power = self._expand(node.parts[0], depth), node.parts[1]
        if len(base) == 1:
            raise self.syntax.error(node, "For the power of a column write I(x ** 2).")
        if not (power.kind == "number" and power.value >= 1 and power.value % 1 == 0):
            raise self.syntax.error(node, "A sum of terms takes a whole power, as in (a + b) ** 2.")
        found = newest = base
        for _ in range(int(min(power.value, len(base))) - 1):
            count = len(found)
            found = self._distinct(node, itertools.chain(found, _products(newest, base)))
            newest = found[count:]
        return found

    def _expand(self, node: Node, depth: int, outermost: bool = False) -> list[Factors]:
        """Only the outermost sum may hold special terms."""
        self.syntax.check_depth(node, depth := depth + 1)
        if node.kind == "group":
            return self._expand(node.parts[0], depth, outermost)
        if node.callee in self.syntax.special_calls or node.is_binary("|"):
            if not outermost:
                problem = "This must stand alone between + signs, as in varying(a * b)."
                raise self.syntax.error(node, problem)
            self._special(node, depth)
            return []
        if node.kind in ("number", "unary"):
            if node.value != 1:
                raise self.syntax.error(node, _KEPT_INTERCEPT)
            return [()]
        if node.kind == "comparison":
            raise self.syntax.error(node, "Put a comparison in I(), as in I(dose > 5).")
        if node.kind != "binary":
            return [(self.syntax.expression(node),)]
        if node.is_binary("+", "-"):
            return self._sum(node, depth, outermost)
        if node.is_binary("**"):
            return self._power(node, depth)
        left, right = (self._expand(part, depth) for part in node.parts)
        joined = [tuple(dict.fromkeys(itertools.chain(*left)))] if node.value == "/" else left
        kept = {"*": left + right, "/": left, ":": []}[node.value]
        return self._distinct(node, itertools.chain(kept, _products(joined, right)))

    def _interaction(self, term: Factors, earlier: list[Factors]) -> Interaction:
        factors = set(term)
        shared = (
            frozenset(factor.text for factor in x) for x in earlier if not factors.isdisjoint(x)
        )
        return Interaction(tuple(factor.text for factor in term), frozenset([frozenset(), *shared]))

    def _check(
        self, factors: list[Expression], terms: list[Factors], slopes: list[Factors]
    ) -> None:
        """A name must mean one thing, and what is subtracted must not stay."""
        meanings: dict[str, frozenset[Expression]] = {}
        for term in [*terms, *((factor,) for factor in factors)]:
            if meanings.setdefault(name := _name(term), frozenset(term)) != frozenset(term):
                problem = f"{name!r} names two different terms. Rename the column of that name."
                raise self.syntax.error(self._root, problem)
        for factor in (factor for factor in factors if not factor.columns):
            raise self.syntax.error(self._root, f"{factor.text} must be made from columns.")
        inside = [*self._varying, *slopes, *((x,) for _, _, parts in self._calls for x in parts)]
        kept = set(map(frozenset, inside))
        for node, term in (pair for pair in self._subtracted if frozenset(pair[1]) in kept):
            problem = (
                f"{_name(term)} would stay, as it stands inside another term's brackets. Remove "
                "it there, as in varying(a * b - a:b)."
            )
            raise self.syntax.error(node, problem)

    def _renamed(self, name: str, kind: str) -> str:
        """For a term whose name is taken by a column, or by another kind's term."""
        return f"{name} ({kind})"

    def arguments(
        self, time: Hashable, has_trend: bool, has_visits: bool = False
    ) -> dict[str, Any]:
        """The arguments of `GGPFR` but the groupings, and the `formula` that derives columns.

        With `has_trend` each coefficient curve already holds a straight line in time. With
        `has_visits` the time is labels, so that arm * visit has an effect at each.
        """
        varying = self._varying
        slopes = [term for _, of_group in self.groupings.values() for term in of_group]
        curves, clock = [(), *varying], Expression("column", value=str(time), text=str(time))
        covered = [*curves, *((*term, clock) for term in curves if has_trend)]
        covered += [(x,) for kind, _, parts in self._calls if kind.holds_slope for x in parts]
        is_covered = set(map(frozenset, covered)).__contains__
        linear = [term for term in self._linear if not is_covered(frozenset(term))]
        if has_visits and any(clock in term for term in linear):
            visit = Expression("C", (clock,), text=f"C({clock.text})")
            linear = [tuple(visit if x == clock else x for x in term) for term in linear]
            # Each visit gets its mean from a term, unless a coefficient curve needs the mean curve.
            if varying:
                covered += [(*term, visit) for term in curves]
            else:
                linear.append((visit,))
            linear = self._distinct(self._root, linear)
        offsets = (
            [from_left(["+"] * (len(self._offsets) - 1), self._offsets)] if self._offsets else []
        )
        factors = [*itertools.chain(*varying, *linear, *slopes), *offsets]
        factors += [part for _, _, parts in self._calls for part in parts]
        self._check(factors, [*varying, *linear, *slopes], slopes)
        found: dict[str, Any] = self._of_response | {"offset": offsets[0].text if offsets else None}
        for called, entry in dict.fromkeys((kind, entry) for kind, entry, _ in self._calls):
            found.setdefault(called.argument, []).append(entry)
        interactions: dict[Hashable, Interaction] = {}
        for kind, unsorted in {"varying": varying, "linear": linear, "random": slopes}.items():
            found[kind], terms = [], sorted(unsorted, key=len)
            outside = covered if kind == "linear" else []
            for i, term in enumerate(terms):
                name, coded = _name(term), self._interaction(term, [*outside, *terms[:i]])
                if len(term) > 1 or len(coded.earlier) > 1:
                    if len(term) == 1 or interactions.get(name, coded) != coded:
                        name = self._renamed(name, kind)
                    interactions[name] = coded
                found[kind].append(name)
        expressions: dict[Hashable, Expression] = {
            factor.text: factor for factor in factors if factor.operation != "column"
        }
        tests = tuple(dict.fromkeys(test for factor in factors for test in factor.label_tests))
        return found | {"formula": Formula(self.syntax.text, expressions, interactions, tests)}


def _products(left: list[Factors], right: list[Factors]) -> Iterable[Factors]:
    return (tuple(dict.fromkeys(a + b)) for a in left for b in right)
