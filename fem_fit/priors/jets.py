"""What a UFL integrand does with the derivatives of its arguments."""

from functools import reduce
from typing import Any

import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Grad

from fem_fit.priors.interior_penalty import facet_penalty

type Expr = Any


def lowered(integrand: Expr) -> Expr:
    """With every derivative of an argument written as a chain of gradients."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(integrand)))


def orders(integrand: Expr, argument: ufl.Argument) -> set[int]:
    """The orders of the derivatives of `argument` in a lowered integrand."""
    found, seen, stack = set(), set(), [integrand]
    while stack:
        node, depth = stack.pop(), 0
        while isinstance(node, Grad):
            node, depth = node.ufl_operands[0], depth + 1
        if isinstance(node, ufl.Argument) and node.number() == argument.number():
            found.add(depth)
        elif id(node) not in seen:
            seen.add(id(node))
            stack += node.ufl_operands
    return found


def across(integrand: Expr, order: int, normal: Expr, *arguments: ufl.Argument) -> Expr:
    """For `arguments` whose only derivative is one of this `order` along `normal`, of size 1."""
    mapping: dict[Expr, Expr] = {}
    for argument in arguments:
        chain = [argument]
        for _ in range(order):
            chain.append(Grad(chain[-1]))
        mapping |= {link: ufl.zero(*link.ufl_shape) for link in chain[:-1]}
        mapping[chain[-1]] = lowered(reduce(ufl.outer, [normal] * order))
    return ufl.replace(integrand, mapping)


def facet_terms(integrand: Expr, order: int, u: ufl.Argument | None, v: ufl.Argument) -> ufl.Form:
    """The interior-penalty terms of a bilinear integrand, or with no `u` of a linear one, on
    elements whose derivatives of `order - 1` jump.
    """
    space = v.ufl_function_space()
    normal = ufl.FacetNormal(space.mesh)

    def kink(w: Expr) -> Expr:
        for _ in range(order - 1):
            w = ufl.grad(w)
        return reduce(ufl.dot, [normal("+")] * (order - 1), ufl.jump(w))

    def flux(w: ufl.Argument) -> Expr:
        one_sided = across(integrand, order, normal, w)
        return (one_sided("+") + (-1) ** order * one_sided("-")) / 2

    if u is None:
        return -flux(v) * kink(v) * ufl.dS
    degree = space.ufl_element().degree - max(min(orders(integrand, u)), 1)
    stiffness = facet_penalty(space.mesh, degree) * ufl.avg(across(integrand, order, normal, u, v))
    return (stiffness * kink(u) * kink(v) - flux(v) * kink(v) - flux(u) * kink(u)) * ufl.dS
