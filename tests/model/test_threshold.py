"""A Tobit model with a threshold is the one without, on data less that threshold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import SEEDED, kriged, weather

import pymc_spate as ps

RAIN = (1024 * weather((4, 5, 6)).clip(min=0) ** 2).round() / 1024  # so that a shift is exact
OPTIONS = {"family": "tobit", "tune": 5}


@pytest.mark.parametrize("threshold", [-32, 5])
def test_the_fit_and_its_predictions_are_shifted(threshold, tmp_path):
    echoes = (RAIN + threshold).where(RAIN > 0, threshold - 7)
    fit, plain = kriged(echoes, threshold=threshold, **OPTIONS), kriged(RAIN, **OPTIONS)
    assert_allclose(fit.idata.posterior["lam"], plain.idata.posterior["lam"], rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    for ours in (fit, ps.load(tmp_path / "fit.nc")):
        assert_allclose(
            ours.predict(1, **SEEDED) - threshold, plain.predict(1, **SEEDED), atol=1e-4
        )
        nowcast = ours.predict(1, data=echoes[2:], **SEEDED) - threshold
        assert_allclose(nowcast, plain.predict(1, data=RAIN[2:], **SEEDED), atol=1e-4)


def test_a_floor_in_single_precision_is_censored():
    fit = kriged((RAIN + 0.1).astype("f4"), threshold=0.1, **OPTIONS)
    assert ((fit.data == 0.1) == (RAIN == 0)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 1}, "threshold goes with family='tobit'"),
        ({"threshold": np.nan, "family": "tobit"}, "threshold must be a number"),
        ({"threshold": 1e3, "family": "tobit"}, "no value above 1000"),
        ({"family": "tobit"}, "negative values.*threshold="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        ps.fit(RAIN - 1, **options)
