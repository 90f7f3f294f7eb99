"""Calls that stand for several terms or variables, as `s(x, by=g)` and `te(x, z)` do."""

from itertools import chain, product

from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.regression.formula.terms import Product, Terms
from torchsmc.regression.terms.basis import bases


def spelled_out(side: Terms) -> list[Product]:
    """A level's own mean is not added where a group term gives it."""
    kinds, found = bases(), list[Product]()
    grouped = [frozenset(group.factors) for group in side.groups if group.intercept]

    def options(node: Node) -> list[Product]:
        is_basis = node.kind == "call" and node.value in kinds
        return kinds[node.value].products(node) if is_basis else [(node,)]

    for node in chain(*chain(*(group.terms for group in side.groups))):
        if node.kind == "call" and node.value in kinds and kinds[node.value].is_shrunk:
            raise FormulaError("only plain terms can vary with a grouping. Use s(x, by=g)", node.at)
    for term in side.terms:
        *added, whole = (tuple(dict.fromkeys(chain(*own))) for own in product(*map(options, term)))
        found += [own for own in added if frozenset(own) not in grouped] + [whole]
    return sorted(found, key=len)
