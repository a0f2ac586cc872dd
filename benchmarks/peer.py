"""pyMOR's models of a problem, from the matrices that we assembled."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from pymor.algorithms.greedy import RBSurrogate
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.analyticalproblems.functions import GenericFunction
from pymor.core.defaults import set_defaults
from pymor.core.exceptions import ExtensionError
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parallel.dummy import dummy_pool
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ExpressionParameterFunctional, MinThetaParameterFunctional
from pymor.reductors.basic import InstationaryRBReductor
from pymor.reductors.parabolic import ParabolicRBReductor
from pymor.vectorarrays.interface import VectorArray
from scipy import sparse

from benchmarks.problems import OUTPUT, TIMES
from benchmarks.timing import timed
from benchmarks.truth import Values
from dolfinx_ddvs.fom.operators import Operators
from dolfinx_ddvs.system.affine import AffineSystem

STEPS = len(TIMES) - 1
STEPPERS = {"euler": ImplicitEulerTimeStepper, "midpoint": ImplicitMidpointTimeStepper}
REPORT_GROWTH = 1.2
"""Random POD is projected, to be checked, whenever its time has grown by this factor."""

set_log_levels({"pymor": "CRITICAL"})
# Each of these makes pyMOR faster than it is by default.
set_defaults(
    {
        "pymor.bindings.scipy.ScipyLinearSolver.check_finite": False,
        "pymor.bindings.scipy.ScipyLUSolveSolver.check_cond": False,
        "pymor.bindings.scipy.ScipySpSolveSolver.permc_spec": "MMD_AT_PLUS_A",
    }
)


@dataclass(frozen=True)
class Stage:
    """A reduced model after ``seconds`` of training.

    ``estimate`` is its largest error estimate on the training set, over that with no modes.
    """

    rom: InstationaryModel
    basis: np.ndarray
    seconds: float
    estimate: float = np.inf

    @property
    def modes(self) -> int:
        return self.basis.shape[1]


class Peer:
    """A system with zero initial and boundary values as a pyMOR model on its free unknowns."""

    def __init__(self, system: AffineSystem) -> None:
        self.system, self._free = system, system.free
        operators = Operators(system)
        thetas = [self._functional(str(e)) for e in system.stiffness.coefficients.expressions]
        terms = [self._matrix(operators.terms.combine(unit)) for unit in np.eye(len(thetas))]
        centre = system.parameters.centre
        self._energy = self._matrix(operators.stiffness(centre))
        self._coercivity = MinThetaParameterFunctional(thetas, Mu(p=centre))
        self._loads = system.loads.vectors.toarray()[self._free]
        self._load_factors = [str(each) for each in system.loads.coefficients.expressions]
        signals = [system.signals.expressions[k] for k in system.loads.signals]
        rhs = LincombOperator(
            [NumpyMatrixOperator(column[:, None]) for column in self._loads.T],
            [
                self._functional(f"({factor}) * ({signal})")
                for factor, signal in zip(self._load_factors, signals, strict=True)
            ],
        )
        output = system.outputs[OUTPUT]
        functional = output.vectors @ output.coefficients(centre[None])[0]
        self.fom = InstationaryModel(
            T=system.t_end,
            initial_data=self._energy.source.zeros(),
            operator=LincombOperator(terms, thetas),
            rhs=rhs,
            mass=self._matrix(operators.mass(centre)),
            time_stepper=ImplicitEulerTimeStepper(STEPS),
            num_values=len(TIMES),
            output_functional=NumpyMatrixOperator(functional[None, self._free]),
            products={"l2": self._matrix(operators.norm)},
        )

    def _matrix(self, matrix: sparse.csr_array) -> NumpyMatrixOperator:
        matrix = sparse.csc_matrix(matrix[self._free][:, self._free])
        matrix.eliminate_zeros()
        return NumpyMatrixOperator(matrix)

    def _functional(self, formula: str) -> ExpressionParameterFunctional | float:
        """All parameters form one vector ``p``, which pyMOR handles faster than many names."""
        names = self.system.parameters.names
        places = {name: f"p[{index}]" for index, name in enumerate(names)} | {"t": "t[0]"}
        text = re.sub(r"\b[a-zA-Z]\w*", lambda word: places.get(word[0], word[0]), formula)
        sizes = {name: size for name, size in (("p", len(names)), ("t", 1)) if f"{name}[" in text}
        functional = ExpressionParameterFunctional(text, sizes)
        return functional if sizes else functional.evaluate(Mu())

    def mu(self, values: Values) -> Mu:
        return Mu(p=np.array([values[name] for name in self.system.parameters.names]))

    def fields(self, values: Values, stage: Stage | None = None) -> np.ndarray:
        """The fields ``(times, unknowns)`` of a stage, or of the full model."""
        return self.expand((stage.rom if stage else self.fom).solve(self.mu(values)), stage)

    def expand(self, solution: VectorArray, stage: Stage | None) -> np.ndarray:
        states = solution.to_numpy()
        fields = np.zeros((len(TIMES), len(self._free)))
        fields[:, self._free] = (stage.basis @ states if stage else states).T
        return fields

    def greedy(self, training: int, pod_modes: int, scaled: bool) -> Iterator[Stage]:
        """The rounds of ``rb_greedy``. A stage's seconds end before its own search."""
        space = self.system.parameters
        corners = itertools.product((0.0, 1.0), repeat=len(space)) if len(space) <= 4 else []
        points = [space.from_unit(np.array([corner]))[0] for corner in corners]
        mus = [Mu(p=point) for point in [*points, *space.sample(training, 0)][:training]]
        reductor = ParabolicRBReductor(
            self.fom,
            product=self._energy,
            coercivity_estimator=self._coercivity if scaled else None,
        )
        options = {"method": "pod", "pod_modes": pod_modes}
        surrogate = RBSurrogate(self.fom, reductor, True, None, options, dummy_pool)
        spent, (first, worst) = timed(lambda: surrogate.evaluate(mus))
        while True:
            try:
                spent += timed(lambda mu=worst: surrogate.extend(mu))[0]
            except ExtensionError:
                return
            search, (estimate, worst) = timed(lambda: surrogate.evaluate(mus))
            basis = reductor.bases["RB"].to_numpy().copy()
            yield Stage(surrogate.rom, basis, spent, float(estimate / first))
            spent += search

    def random_pod(self, pod_modes: int, budget: float) -> Iterator[Stage]:
        """POD modes of solutions at random points, with no estimator to build or to search."""
        reductor = InstationaryRBReductor(
            self.fom, product=self._energy, check_orthonormality=False
        )

        def extend(point: np.ndarray) -> None:
            reductor.extend_basis(self.fom.solve(Mu(p=point)), method="pod", pod_modes=pod_modes)

        spent, reported = 0.0, 0.0
        for point in self.system.parameters.sample(4096, 0):
            try:
                spent += timed(lambda point=point: extend(point))[0]
            except ExtensionError:
                continue
            if spent > min(REPORT_GROWTH * reported, budget):
                reported, (seconds, rom) = spent, timed(reductor.reduce)
                yield Stage(rom, reductor.bases["RB"].to_numpy().copy(), spent + seconds)
            if spent > budget:
                return

    def routes(self, stage: Stage) -> dict[str, Callable[[Values], np.ndarray]]:
        """The ways to a reduced model's output at all times."""
        rom = stage.rom
        signals, count = self.system.signals.expressions, len(self.system.signals)
        loads = (stage.basis.T @ self._loads).T
        columns = [
            NumpyMatrixOperator(np.outer(load, np.arange(count) == signal))
            for load, signal in zip(loads, self.system.loads.signals, strict=True)
        ]
        inputs = LincombOperator(columns, [self._functional(f) for f in self._load_factors])
        lti = LTIModel(
            -rom.operator,
            inputs,
            rom.output_functional,
            E=rom.mass,
            T=rom.T,
            time_stepper=rom.time_stepper,
        )
        # The signals are looked up, not computed, at the steps.
        table = np.array([np.broadcast_to(g.evaluate({}, TIMES), TIMES.shape) for g in signals]).T
        given = GenericFunction(lambda t: table[round(t[0] * STEPS / rom.T)], 1, (count,))
        return {
            "InstationaryModel": lambda values: rom.output(self.mu(values))[0],
            "LTIModel": lambda values: lti.output(self.mu(values), input=given)[0],
        }


def with_steps(rom: InstationaryModel, stepper: str, steps: int) -> InstationaryModel:
    return rom.with_(time_stepper=STEPPERS[stepper](steps))
