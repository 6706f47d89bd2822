"""What goes into a paper: criteria, tables, the printed fit and the plot of residuals."""

import jax
import lmfit
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gdsjax

T = np.linspace(1, 5, 80)
NOISE = np.random.default_rng(0).normal(0, 0.05, 80)
BOUNDS = {"slope": (-5, 5), "bend": (0, 0), "offset": (-9, 9)}


def curve(p):
    return p["offset"] + p["slope"] * T + p["bend"] * T**2


def fitted(data, bounds=BOUNDS, sign=1, **options):
    box = gdsjax.blackbox(lambda p: sign * (curve(p) - data))
    return gdsjax.least_squares(box, bounds, max_evals=100, **options)


@pytest.mark.parametrize("slopes", [(-5, 5), (-5, 1.9)], ids=["free", "on a bound"])
def test_the_criteria_are_lmfits(slopes):
    data, sigma, bounds = 1 + 2 * T + NOISE, 0.1 * T, BOUNDS | {"slope": slopes}
    parameters = lmfit.create_params(
        slope={"value": 1, "min": slopes[0], "max": slopes[1]},
        bend={"value": 0, "vary": False},
        offset=0.5,
    )
    theirs = lmfit.minimize(lambda p: ((curve(p) - data) / sigma)[T < 4], parameters)
    ours = fitted(data, bounds, sigma=sigma, where=T < 4)
    for name in ("redchi", "aic", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-5)


def test_a_robust_loss_has_no_criteria():
    fit = fitted(1 + 2 * T + NOISE, loss="huber")
    assert np.isnan([fit.redchi, fit.aic, fit.bic]).all()
    assert "χ²" not in repr(fit)


def test_the_printed_fit_and_its_table_follow_the_bounds():
    fit = fitted(1 + 2 * T + NOISE)
    text, table = repr(fit), fit.to_frame()
    assert text.index("'slope'") < text.index("'bend'") < text.index("'offset'")
    assert f"slope and offset: {-T.mean() / np.mean(T**2) ** 0.5:.3f}" in text
    assert f"reduced χ²: {fit.fun / 78:.4g}" in text
    assert "caution" not in text
    assert list(table.index) == list(BOUNDS)
    assert table.loc["offset"].to_dict() == {
        "value": fit.x["offset"],
        "stderr": fit.stderr["offset"],
    }
    np.testing.assert_array_equal(fit.evaluations.to_frame()["slope"], fit.evaluations.x["slope"])


def test_a_missing_term_brings_a_caution():
    assert "errors are too small" in repr(fitted(1 + 2 * T + 0.1 * T**2 + NOISE))


def test_nested_variables_keep_their_order():
    bounds = {
        "z": {"b": gdsjax.Real(0, 1, shape=2), "a": (0, 1)},
        "kind": gdsjax.Choice(["u", "v"]),
    }
    result = gdsjax.minimize(gdsjax.blackbox(lambda x: x["z"]["a"]), bounds, max_evals=20)
    assert list(result.to_frame().index) == ["z.b[0]", "z.b[1]", "z.a", "kind"]


def test_one_problem_of_a_batch():
    fits = [fitted(offset + 2 * T + NOISE) for offset in (1, 2, 3)]
    batch = jax.tree.map(lambda *parts: np.stack(parts), *fits)
    assert repr(batch[-1]) == repr(fits[2])
    assert batch[1].status is fits[1].status
    assert [one.fun for one in batch] == list(batch.fun)
    np.testing.assert_array_equal(batch[batch.x["offset"] > 1.5].aic, [fit.aic for fit in fits[1:]])
    table = batch.to_frame()
    assert list(table.columns)[:3] == list(BOUNDS)
    assert table["slope_stderr"][1] == fits[1].stderr["slope"]
    assert fits[0]
    with pytest.raises(TypeError, match="needs a batch"):
        fits[0][0]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_plot_finds_the_curve_whichever_way_the_residuals_point(sign):
    data = 1 + 2 * T + NOISE
    fit = fitted(data, sign=sign)
    bottom = gdsjax.plot.residuals(fit, -T, data)
    top = bottom.figure.axes[1]
    np.testing.assert_array_equal(bottom.lines[-1].get_ydata(), fit.residuals[::-1])
    np.testing.assert_allclose(top.lines[-1].get_ydata(), curve(fit.x)[::-1])
    with pytest.raises(ValueError, match=r"data has shape \(3,\)"):
        gdsjax.plot.residuals(fit, T, np.zeros(3))
    plt.close("all")
