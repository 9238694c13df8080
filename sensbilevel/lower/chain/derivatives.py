"""System (14) of a chain at one point under judgement. It is block triangular, so it is solved step by step."""

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import statement_of
from sensbilevel.follower.chain.steps import Steps
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.sensitivity import SensitivitySystem
from sensbilevel.solvers.solution import Scale, Solution


class ChainSystem:
    """The derivatives of all replies at a KKT point, on its active set. Everything is in the site's units."""

    def __init__(self, chain: Steps, site: Site, kkt_point: Solution) -> None:
        self._chain = chain
        self._site = site
        self._kkt_point = kkt_point
        self._registers = chain.passes.registers_at(site.x, site.y)
        self._entries = [np.append(step.variables, len(site.y) + step.rows) for step in chain.passes.steps]
        self._programs: dict[tuple[int, bytes], Program] = {}

    def pull_back(self, seed: Array) -> tuple[Array, Array]:
        """Take the gradient of a function in z = (y, the multipliers) through the replies.

        The results are its total gradient in the leader's decisions, and the seed with what each reply adds through
        the later ones.
        """
        site = self._site
        m = len(site.y)
        steps = self._chain.passes.steps

        def through_step(position: int, own_seed: Array) -> Array:
            system, solution, inputs, limits = self._step(position)
            in_z = seed[self._entries[position]]
            in_z[: len(own_seed)] = own_seed * site.units.y[steps[position].variables]
            return system.adjoint(solution, inputs, limits, in_z)

        in_y = seed[:m] / site.units.y
        gradient, total = self._chain.passes.backward(site.x, site.y, self._registers, in_y, through_step)
        return gradient * site.units.x[: len(gradient)], np.append(total * site.units.y, seed[m:])

    def jacobian(self) -> Array:
        """Return dz/dx. The columns of any shadow prices in x are zero."""
        site = self._site
        passes = self._chain.passes
        z_units = np.append(site.units.y, np.ones(site.program.k))

        def of_step(position: int) -> Array:
            system, solution, inputs, limits = self._step(position)
            dz_du, _ = system.forward(solution, inputs, system.unknowns(solution.multipliers, limits), slice(None))
            return dz_du * z_units[self._entries[position], None]

        dz_dx = np.zeros((len(z_units), len(site.x)))
        for entries, rows in zip(self._entries, passes.forward(site.x, site.y, self._registers, of_step)):
            dz_dx[entries, : passes.decisions] = rows
        return dz_dx / z_units[:, None] * site.units.x

    def _step(self, position: int) -> tuple[SensitivitySystem, Solution, Array, Limits]:
        """Return one step's system with its solution, its inputs in the user's units, and its limits."""
        site = self._site
        step = self._chain.passes.steps[position]
        entries = self._entries[position]
        form = statement_of(self._chain.problems[position]).form
        units = site.program.scale.entries[entries]
        key = id(form), units.tobytes()
        if key not in self._programs:
            self._programs[key] = Program(form, Scale(units, site.units.f, np.ones(len(step.reads))))
        whole = self._kkt_point
        solution = Solution(whole.v[step.variables], np.nan, whole.multipliers[entries], 0.0, "optimal")
        return self._programs[key].sensitivity, solution, self._registers[step.reads], site.limits.at(entries)
