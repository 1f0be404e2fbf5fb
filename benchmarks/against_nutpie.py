"""The least bulk effective draws a second, beside nutpie on the same posterior. One core each."""

import importlib.util
import warnings
from functools import partial

import numpy as np
from measure import PAPER, show
from sampling import SPATE, native, over_seeds, read

import pymc_spate as ps


def per_second(sample):
    """Over several seeds, with warm-up and without compilation."""
    sample(0)
    took, ess = over_seeds(sample)
    return ess / took


def with_nutpie(name):
    """Return nutpie's rate under each adaptation. It starts at our values, at no cost."""
    if importlib.util.find_spec("nutpie") is None:
        print("nutpie is not installed, so its figures and the ratios to it are NaN.")
        return np.nan, np.nan
    import nutpie

    model = ps.build_model(read(name).reshape(-1, 20, 20), **SPATE)
    names = list(PAPER)
    compiled = nutpie.compile_pymc_model(model, var_names=names, jitter_rvs=set())

    def rate(adaptation):
        def sample(seed):
            options = {"chains": 4, "cores": 1, "progress_bar": False, "adaptation": adaptation}
            posterior = nutpie.sample(compiled, seed=seed, **options).posterior
            return [posterior[name].values for name in names]

        return per_second(sample)

    return rate("diag"), rate("low_rank")


def main():
    warnings.simplefilter("ignore")
    ours, (diagonal, low_rank) = per_second(partial(native, "paper")), with_nutpie("paper")
    row = {"ps.fit": ours, "nutpie": diagonal, "nutpie, low rank": low_rank}
    show(__doc__, {"paper": row | {"ratio to the better": ours / max(diagonal, low_rank)}})


if __name__ == "__main__":
    main()
