"""Ops over the series in Tweedie's density."""

from .base import Call, KernelOp, Values
from .kernels import flat, tweedie_series, tweedie_series_vjp


class TweedieSeries(KernelOp):
    """`log_series_each`."""

    inputs, outputs = "f1 f1", (1,)
    calls = (tweedie_series,)

    def implementation(self) -> Call:
        return lambda log_peaks, alphas: tweedie_series(flat(log_peaks), flat(alphas))

    def reverse(self, call: Call, inputs: Values, outputs: Values, cotangents: Values) -> dict:
        return dict(enumerate(call(TweedieSeriesReverse(), *inputs, *cotangents)))


class TweedieSeriesReverse(KernelOp):
    """`log_series_vjp`."""

    inputs, outputs = "f1 f1 f1", (1, 1)
    calls = (tweedie_series_vjp,)

    def implementation(self) -> Call:
        return lambda log_peaks, alphas, d: tweedie_series_vjp(
            flat(log_peaks), flat(alphas), flat(d)
        )
