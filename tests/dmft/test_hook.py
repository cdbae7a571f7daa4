import numpy as np
import pytest
from impurity_models import model
from numpy.testing import assert_allclose, assert_array_equal

import hankel_plugin as hp

METAL = model("metal")


def step(hook, seed, of=METAL, bins=16):
    return hook(of.data(seed, bins), of.g0(), moments=of.moments())


def test_it_converges_once_a_whole_window_differs_by_noise_alone():
    hook = hp.Hook()
    assert not hook.converged
    step(hook, 0, model("insulator"))
    for seed in (1, 2, 3):
        last = step(hook, seed)
    assert [past.converged for past in hook.history] == [False, False, False, True]
    assert np.isnan(hook.history[0].change) and hook.history[1].change > 50 and 0.1 < last.change < 2
    assert hook.converged
    assert_allclose(last.g_iw, METAL.g_iw(), atol=2e-3)
    assert_allclose(last.sigma_iw, METAL.sigma(), atol=0.02)


def test_a_drift_below_the_noise_of_one_step_is_seen_over_the_window():
    sigma = hp.self_energy(METAL.data(0, 16), METAL.g0(), moments=METAL.moments())
    hook = hp.Hook()
    for number in range(3):
        drifted = {**vars(sigma), "mean": sigma.mean + 2.1 * number * sigma.error}
        last = hook.add(type(sigma)(**drifted))
    assert last.change == pytest.approx(2.1 / np.sqrt(2)) and not hook.converged


def test_without_error_bars_it_never_claims_convergence():
    hook = hp.Hook(window=2)
    with pytest.warns(hp.HankelWarning, match="no error bar"):
        steps = [step(hook, 0, bins=1) for _ in range(2)]
    assert np.isnan(steps[-1].change) and not hook.converged


@pytest.mark.parametrize("ending", ["h5", "npz"])
def test_blocks_and_the_saved_history(tmp_path, ending):
    hook, path = hp.Hook(), tmp_path / f"history.{ending}"
    for seed in (0, 2):
        data = {"up": METAL.data(seed, 16), "down": METAL.data(seed + 1, 16)}
        last = hook(data, METAL.g0(), moments=dict.fromkeys(data, METAL.moments()))
        kept = last.sigma_iw["down"].copy()
        last.sigma_iw["down"] *= 0.5  # as mixing in place would
        hook.save(path, force=True)
    saved = hp.load(path)
    assert list(saved) == ["iteration_1/up", "iteration_1/down", "iteration_2/up", "iteration_2/down"]
    assert_array_equal(saved["iteration_2/down"].mean, kept)
    assert_array_equal(saved["iteration_2/up"].g_iw, last.g_iw["up"])
    resumed = hp.Hook()
    for number in (1, 2):
        resumed.add({name: saved[f"iteration_{number}/{name}"] for name in data})
    assert resumed.history[-1].change == pytest.approx(last.change)
    with pytest.raises(hp.InputError):
        hook.save(path)


def test_bad_use(tmp_path):
    for call, message in (
        (lambda: hp.Hook(window=1), "window"),
        (lambda: hp.Hook(errors="none"), "errors"),
        (lambda: hp.Hook().save(tmp_path / "empty.h5"), "no iteration"),
        (lambda: hp.Hook().add(np.ones(3)), "SelfEnergy"),
        (lambda: hp.Hook()({"up": METAL.data()}, {"down": METAL.g0()}), "no block 'up'"),
    ):
        with pytest.raises(hp.InputError, match=message):
            call()
