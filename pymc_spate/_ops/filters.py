"""Ops for the likelihood, FFBS and the partially non-centred transform."""

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.rewriting.basic import register_specialize

from .._core.jit import Array, Indices
from .._core.low_rank import Network
from . import kernels
from .base import Call, KernelOp, Shape, Values, core_op
from .kernels import flat


class Likelihood(KernelOp):
    """A log-likelihood, whose `gradient_op` returns it again and then its gradients.

    Those are in the leading inputs, with the data first.
    """

    outputs = (0,)

    def gradient_op(self) -> KernelOp:
        """Return the Op that also gives the gradients."""
        raise TypeError(f"{type(self).__name__} must define gradient_op")

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        gradients = call(self.gradient_op(), *inputs)[1:]
        return {i: cotangents[0] * gradient for i, gradient in enumerate(gradients)}


class SpectralLogLik(Likelihood):
    """`loglik`, of the coefficients, level, dynamics, ``tau2`` and rows."""

    __props__ = ("order",)
    order: int
    inputs = "f2 f1 f3 f0 i1"

    def gradient_op(self) -> KernelOp:
        return SpectralGradient(self.order, True)

    @property
    def calls(self) -> tuple[Call, ...]:  # type: ignore[override]
        """The filter of its order."""
        return (kernels.LOGLIK[self.order],)

    def implementation(self) -> Call:
        loglik = kernels.LOGLIK[self.order]

        def run(coefs: Array, level: Array, dynamics: Array, tau2: Array, rows: Indices) -> Array:
            seen = np.ones(len(rows), np.bool_)
            given = flat(coefs), flat(level), flat(dynamics), flat(rows), tau2.item(), seen
            return np.array(loglik(*given))

        return run


class SpectralGradient(KernelOp):
    """`loglik_gradient`. The gradient in the data has no rows unless ``in_data``."""

    __props__ = ("order", "in_data")
    order: int
    in_data: bool
    inputs, outputs = SpectralLogLik.inputs, (0, 2, 1, 3, 0)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [(), shapes[0] if self.in_data else (0, shapes[0][1]), *shapes[1:4]]

    @property
    def calls(self) -> tuple[Call, ...]:  # type: ignore[override]
        """The filter of its order."""
        return (kernels.LOGLIK_GRADIENT[self.order],)

    def implementation(self) -> Call:
        in_data, loglik_gradient = self.in_data, kernels.LOGLIK_GRADIENT[self.order]

        def run(coefs: Array, level: Array, dynamics: Array, tau2: Array, rows: Indices) -> tuple:
            seen = np.ones(len(rows), np.bool_)
            d_coefs = np.empty((len(rows) if in_data else 0, coefs.shape[1]))
            given = flat(coefs), flat(level), flat(dynamics), flat(rows), tau2.item(), seen, d_coefs
            value, d_level, d_dynamics, d_tau2 = loglik_gradient(*given)
            return np.array(value), d_coefs, d_level, d_dynamics, np.array(d_tau2)

        return run


class Score(KernelOp):
    """Minus the precision times some coefficients, of those, the dynamics, ``tau2`` and rows."""

    __props__ = ("order",)
    order: int
    inputs, outputs = "f2 f3 f0 i1", (2,)

    @property
    def calls(self) -> tuple[Call, ...]:  # type: ignore[override]
        """The filter of its order."""
        return (kernels.LOGLIK_GRADIENT[self.order],)

    def implementation(self) -> Call:
        loglik_gradient = kernels.LOGLIK_GRADIENT[self.order]

        def run(coefs: Array, dynamics: Array, tau2: Array, rows: Indices) -> Array:
            score, seen = np.empty(coefs.shape), np.ones(len(rows), np.bool_)
            given = flat(coefs), np.zeros(1), flat(dynamics), flat(rows), tau2.item(), seen, score
            loglik_gradient(*given)
            return score

        return run

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        # The log-likelihood is quadratic in the coefficients, so a central difference along the
        # cotangent is exact. A step as large as the coefficients keeps all the digits.
        (coefs, dynamics, tau2, rows), along = inputs, cotangents[0]
        step = ((coefs**2 + tau2).sum() / ((along**2).sum() + 1e-200)) ** 0.5
        gradient = SpectralGradient(self.order, True)
        up, down = (
            call(gradient, coefs + sign * step * along, np.zeros(1), dynamics, tau2, rows)
            for sign in (1, -1)
        )
        # The gradients in the coefficients, the dynamics and tau2 are these outputs.
        return {i: (up[output] - down[output]) / (2 * step) for i, output in enumerate((1, 3, 4))}


class LowRankLogLik(Likelihood):
    """The low-rank log-likelihood, of the values, dynamics, ``tau2``, rows and `Network`."""

    inputs = "f2 f3 f0 i1 i1 f2 f3 f3"
    calls = (kernels.factorise, kernels.solve)

    def gradient_op(self) -> KernelOp:
        return LowRankGradient()

    def implementation(self) -> Call:
        def run(
            y: Array,
            dynamics: Array,
            tau2: Array,
            rows: Indices,
            pattern: Indices,
            reporting: Array,
            collapse: Array,
            design: Array,
        ) -> Array:
            network = Network(flat(pattern), flat(reporting), flat(collapse), flat(design))
            factors = kernels.factorise(flat(dynamics), flat(rows), tau2.item(), network)
            given = flat(y), flat(dynamics), flat(rows), tau2.item(), network, factors
            return np.array(kernels.solve(*given)[0].sum())

        return run


class LowRankGradient(KernelOp):
    """The low-rank filter's `loglik_gradient`."""

    inputs, outputs = LowRankLogLik.inputs, (0, 2, 3, 0)
    calls = (kernels.low_rank_gradient,)

    def implementation(self) -> Call:
        def run(
            y: Array,
            dynamics: Array,
            tau2: Array,
            rows: Indices,
            pattern: Indices,
            reporting: Array,
            collapse: Array,
            design: Array,
        ) -> tuple:
            network = Network(flat(pattern), flat(reporting), flat(collapse), flat(design))
            given = flat(y), flat(dynamics), flat(rows), tau2.item(), network
            value, d_y, d_dynamics, d_tau2 = kernels.low_rank_gradient(*given)
            return np.array(value), d_y, d_dynamics, np.array(d_tau2)

        return run


@register_specialize
@node_rewriter([SpectralLogLik, LowRankLogLik, Blockwise])
def share_pass_with_gradient(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Take the value from the gradient's own pass, so that both cost one kernel call."""
    if not isinstance(core_op(node), Likelihood):
        return None
    for client, _ in fgraph.clients[node.inputs[0]]:
        if (
            isinstance(core_op(client), SpectralGradient | LowRankGradient)
            and client.inputs == node.inputs
        ):
            return [client.outputs[0]]
    return None


@register_specialize
@node_rewriter([SpectralGradient, Blockwise])
def skip_unused_data_gradient(
    fgraph: FunctionGraph, node: Apply
) -> dict[TensorVariable, TensorVariable] | None:
    """Do not write a gradient as large as the data when the data is fixed."""
    op = core_op(node)
    if not (isinstance(op, SpectralGradient) and op.in_data) or fgraph.clients[node.outputs[1]]:
        return None
    pairs = zip(node.outputs, SpectralGradient(op.order, False).apply(*node.inputs), strict=True)
    return {old: new for old, new in pairs if fgraph.clients[old]}


class FFBS(KernelOp):
    """`ffbs`, of the coefficients, ``z``, dynamics, ``tau2``, rows and ``seen``."""

    inputs, outputs = "f2 f2 f3 f0 i1 b1", (2,)
    calls = (kernels.ffbs,)

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[1]]

    def implementation(self) -> Call:
        return lambda coefs, z, dynamics, tau2, rows, seen: kernels.ffbs(
            flat(coefs), flat(z), flat(dynamics), flat(rows), tau2.item(), flat(seen)
        )[0]


class Propagate(KernelOp):
    """`propagate` in the second order, of ``z``, the dynamics and rows."""

    inputs, outputs = "f2 f3 i1", (2,)
    calls = (kernels.from_innovations,)

    def implementation(self) -> Call:
        return lambda z, dynamics, rows: kernels.from_innovations(
            flat(z), flat(dynamics), flat(rows), 0.0, np.ones(len(rows), np.bool_)
        )


class Colour(KernelOp):
    """`colour`, of ``z``, the dynamics, ``s2`` and rows."""

    inputs, outputs = "f2 f3 f0 i1", (2, 0)
    calls = (kernels.colour,)

    def implementation(self) -> Call:
        def run(z: Array, dynamics: Array, s2: Array, rows: Indices) -> tuple:
            field, log_det = kernels.colour(flat(z), flat(dynamics), flat(rows), s2.item())
            return field, np.array(log_det)

        return run

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return dict(enumerate(call(ColourReverse(), *inputs, outputs[0], *cotangents)))


class ColourReverse(KernelOp):
    """`colour_vjp`."""

    inputs, outputs = Colour.inputs + " f2 f2 f0", (2, 3, 0)
    calls = (kernels.colour_vjp,)

    def implementation(self) -> Call:
        def run(
            z: Array, dynamics: Array, s2: Array, rows: Indices, x: Array, d_x: Array, d_det: Array
        ) -> tuple:
            given = flat(z), flat(x), flat(dynamics), flat(rows), s2.item(), flat(d_x), d_det.item()
            d_z, d_dynamics, d_s2 = kernels.colour_vjp(*given)
            return d_z, d_dynamics, np.array(d_s2)

        return run


class Whiten(KernelOp):
    """`whiten`: the inverse of `Colour`."""

    inputs, outputs = Colour.inputs, (2,)
    calls = (kernels.whiten,)

    def implementation(self) -> Call:
        return lambda field, dynamics, s2, rows: kernels.whiten(
            flat(field), flat(dynamics), flat(rows), s2.item()
        )
