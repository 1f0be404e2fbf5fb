"""Simulate a field that drifts and spreads, fit it, and print the summary."""

import pymc_spate as ps

truth = {
    "rho0": 0.1,  # range of the forcing; the grid's side is one unit
    "sigma2": 0.2,  # variance of the forcing per step
    "zeta": 0.3,  # damping per step
    "rho1": 0.05,  # range of diffusion
    "mu_x": 0.2,  # drift per step
    "mu_y": -0.2,
    "tau2": 0.01,  # variance of the nugget
}
data = ps.simulate(truth, shape=(20, 20, 20), random_seed=1)["w"]

print("The first fit after installing compiles its kernels, which takes about a minute.")
fit = ps.fit(data, padding=0, random_seed=1)  # a simulated field is periodic: no padding
summary = fit.summary()
summary.insert(0, "truth", [truth.get(name, "") for name in summary.index])
print(summary.to_string(float_format="{:.3f}".format))
