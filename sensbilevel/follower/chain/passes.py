"""Passes along a chain, in the user's units: forwards for its replies, and backwards for their adjoint.

`model/several/links.py` describes the registers. If r is their vector, step t gives y_t(r) and its link then fills
further registers from y_t and r. So the chain rule is the reverse mode of differentiation, with system (14) of each
step as one of its elementary operations.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.several.links import ChainStep, Fragment, Links
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import Buffered, inline


class Passes:
    """Evaluates and differentiates the links of one chain.

    Attributes:
        steps: Those of the chain, in the order of their replies.
        decisions: The number of the leader's variables. Any further entries of x are shadow prices, and are not read.
    """

    def __init__(self, links: Links) -> None:
        self.steps = links.steps
        self.decisions = links.source.fragment.function.size1_in(1)
        self._links = links
        self._buffers: dict[tuple[Fragment, Callable[[Fragment], ca.Function]], Buffered] = {}

    def begin(self, x: Array) -> Array:
        """Return new registers, in which those that depend on no follower are filled."""
        source = self._links.source
        registers = np.full(self._links.size, np.nan)
        evaluate = self._function(source.fragment, _values)
        registers[source.writes] = evaluate(self._links.parameters, x[: self.decisions])[0]
        return registers

    def advance(self, step: ChainStep, own: Array, registers: Array) -> None:
        """Fill the registers that follow from this step's reply."""
        link = step.link
        if link is not None:
            registers[link.writes] = self._function(link.fragment, _values)(registers[link.reads], own)[0]

    def registers_at(self, x: Array, y: Array) -> Array:
        """Return all registers at a point."""
        registers = self.begin(x)
        for step in self.steps:
            self.advance(step, y[step.variables], registers)
        return registers

    def backward(
        self, x: Array, y: Array, registers: Array, seed: Array, through_step: Callable[[int, Array], Array]
    ) -> tuple[Array, Array]:
        """Pull the gradient `seed` of a function of y back through the chain.

        `through_step(t, w)` must give (dy_t/du_t)' w. The results are the gradient in the leader's decisions, and the
        seed with what each reply adds through the later ones.
        """
        total_seed = seed.copy()
        of_registers = np.zeros(len(registers))
        for position in reversed(range(len(self.steps))):
            step = self.steps[position]
            link = step.link
            if link is not None:
                reverse = self._function(link.fragment, _reverse_mode)
                of_inputs, of_own = reverse(registers[link.reads], y[step.variables], of_registers[link.writes])
                np.add.at(of_registers, link.reads, of_inputs)
                total_seed[step.variables] += of_own
            np.add.at(of_registers, step.reads, through_step(position, total_seed[step.variables]))

        source = self._links.source
        reverse = self._function(source.fragment, _reverse_mode)
        _, gradient = reverse(self._links.parameters, x[: self.decisions], of_registers[source.writes])
        return gradient.copy(), total_seed

    def forward(self, x: Array, y: Array, registers: Array, of_step: Callable[[int], Array]) -> list[Array]:
        """Return each step's derivatives in the leader's decisions.

        `of_step(t)` must give a Jacobian in u_t whose first rows are those of y_t.
        """
        source = self._links.source
        slopes = np.zeros((len(registers), self.decisions))
        _, slopes[source.writes] = self._jacobians(source.fragment, self._links.parameters, x[: self.decisions])
        found = []
        for position, step in enumerate(self.steps):
            found.append(of_step(position) @ slopes[step.reads])
            link = step.link
            if link is not None:
                in_inputs, in_own = self._jacobians(link.fragment, registers[link.reads], y[step.variables])
                slopes[link.writes] = in_inputs @ slopes[link.reads] + in_own @ found[-1][: len(step.variables)]
        return found

    def _jacobians(self, fragment: Fragment, inputs: Array, own: Array) -> list[Array]:
        """Return a link's dense Jacobians in its two arguments."""
        rows = fragment.function.size1_out(0)
        entries = self._function(fragment, _dense_jacobians)(inputs, own)
        return [part.reshape(len(argument), rows).T for part, argument in zip(entries, (inputs, own))]

    def _function(self, fragment: Fragment, build: Callable[[Fragment], ca.Function]) -> Buffered:
        key = fragment, build
        if key not in self._buffers:
            self._buffers[key] = Buffered(fragment.once(build))
        return self._buffers[key]


def _values(fragment: Fragment) -> ca.Function:
    return fragment.function


def _expressions(fragment: Fragment) -> tuple[list[Any], Any]:
    """Return symbols for a link's two arguments, and its values in them."""
    arguments = fragment.new_symbols()
    return arguments, inline(fragment.function, *arguments)[0]


def _reverse_mode(fragment: Fragment) -> ca.Function:
    """The function (inputs, own, weights) -> the gradients in both arguments of weights . link."""
    arguments, values = _expressions(fragment)
    weights = type(values).sym("weights", values.numel())
    gradients = [ca.densify(ca.gradient(ca.dot(weights, values), argument)) for argument in arguments]
    return ca.Function("reverse", [*arguments, weights], gradients)


def _dense_jacobians(fragment: Fragment) -> ca.Function:
    arguments, values = _expressions(fragment)
    return ca.Function("jacobians", arguments, [ca.densify(ca.jacobian(values, argument)) for argument in arguments])
