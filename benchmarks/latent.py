"""What a latent field costs under a Poisson likelihood.

python benchmarks/latent.py            # gradients per effective draw, by form and sampler
python benchmarks/latent.py --timing   # time and memory of one gradient; use a quiet machine
"""

import argparse
import itertools
import timeit
import tracemalloc

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import scipy.fft
from measure import show

import pymc_spate as ps

TRUTH = {"rho0": 0.1, "sigma2": 0.2, "zeta": 0.3, "rho1": 0.05, "mu_x": 0.1, "mu_y": -0.05}
RATE = 5.0
FORMS = {
    "no hint": {},
    "hint": {"noise_hint": 1 / RATE},
    "non-centred": {"noise_hint": np.inf},
    "centred": {"default_transform": None},
}
SAMPLERS = ["pymc", "diag", "draw_diag"]  # PyMC's NUTS, and nutpie under two adaptations


def poisson_model(shape, **form):
    field = pm.draw(
        ps.SPDEAdvectionDiffusion.dist(**TRUTH, shape=shape), random_seed=1, mode="FAST_COMPILE"
    )
    counts = np.random.default_rng(1).poisson(RATE * np.exp(field))
    with pm.Model() as model:
        field = ps.SPDEAdvectionDiffusion(
            "field",
            rho0=pm.LogNormal("rho0", np.log(0.1), 0.7),
            sigma2=pm.LogNormal("sigma2", np.log(0.2), 1),
            zeta=pm.LogNormal("zeta", np.log(0.3), 1),
            rho1=pm.LogNormal("rho1", np.log(0.05), 0.7),
            # In small units, so that a chain's jittered start stays near the prior's mass.
            mu_x=pm.Deterministic("mu_x", 0.1 * pm.Normal("east")),
            mu_y=pm.Deterministic("mu_y", 0.1 * pm.Normal("north")),
            shape=shape,
            **form,
        )
        pm.Poisson("counts", pm.math.exp(np.log(RATE) + field), observed=counts)
    return model


def sample(model, sampler, **lengths):
    if sampler == "pymc":
        options = {"nuts_sampler": "pymc", "random_seed": 1, "progressbar": False, "cores": 1}
        return pm.sample(model=model, var_names=list(TRUTH), **options, **lengths)
    compiled = nutpie.compile_pymc_model(model, var_names=list(TRUTH))
    options = {"adaptation": sampler, "seed": 1, "progress_bar": False, "cores": 1}
    return nutpie.sample(compiled, **options, **lengths)


def count_gradients(shape, forms, samplers, draws, chains):
    rows = {}
    for form, sampler in itertools.product(forms, samplers):
        idata = sample(poisson_model(shape, **FORMS[form]), sampler, draws=draws, chains=chains)
        ess = min(float(az.ess(idata.posterior[key].values)) for key in TRUTH)
        steps, diverged = (idata.sample_stats[key].values for key in ("n_steps", "diverging"))
        row = {"per draw": steps.mean(), "least ESS": ess, "per ESS": steps.sum() / ess}
        rows[form, sampler] = row | {"diverged": diverged.sum()}
    show(f"Gradients for Poisson {shape}, {chains} chains of {draws}. Target: 60 per ESS.", rows)


def gradient_of(model):
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    function.set_extra_values({})
    start = model.initial_point()
    point = np.concatenate([np.ravel(start[v.name]) for v in model.value_vars])
    point += 0.1 * np.random.default_rng(0).standard_normal(point.size)
    function(point)
    return lambda: function(point)


def time_gradient(shape, form):
    model = poisson_model(shape, **FORMS[form])
    with pm.Model() as bare:  # the share of PyMC's own Poisson density
        rate = pm.math.exp(np.log(RATE) + pm.Flat("field", shape=shape))
        pm.Poisson("counts", rate, observed=model.rvs_to_values[model["counts"]].data)
    array = np.random.default_rng(0).standard_normal(shape)
    works = (gradient_of(model), gradient_of(bare), lambda: scipy.fft.rfft2(array))
    # In turns, so that all meet the same load on the machine.
    turns = [[timeit.timeit(work, number=10) / 10 for work in works] for _ in range(40)]
    gradient, poisson, fft = np.median(turns, axis=0)
    tracemalloc.start()  # Numba's arrays come from Python's allocator, so they are traced too
    works[0]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{shape}, {form}: gradient {1e3 * gradient:.2f} ms, rfft2 {1e3 * fft:.2f} ms, ratio "
        f"{gradient / fft:.1f} ({poisson / fft:.1f} with no field); peak memory "
        f"{peak / 1e6:.1f} MB, {peak / array.size:.0f} B a cell"
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--timing", action="store_true")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("--forms", nargs="+", choices=list(FORMS), default=["no hint", "hint"])
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=4)
    args = parser.parse_args(argv)
    if args.timing:
        print(
            "Targets with a hint: a ratio of 6 at (50, 64, 64), and the same bytes a cell at both."
        )
        for shape in [(10, 16, 16)] if args.quick else [(50, 64, 64), (50, 128, 128)]:
            for form in args.forms:
                time_gradient(shape, form)
    else:
        count_gradients(
            (4, 6, 6) if args.quick else (16, 16, 16),
            args.forms,
            args.samplers,
            args.draws,
            args.chains,
        )


if __name__ == "__main__":
    main()
