import numpy as np
import pytest
from examples import CUBIC, from_rows

import jointpp as jp


@pytest.fixture(scope="module")
def small():
    return jp.fit(jp.datasets.paper_design(24), (1, 1), starts=1)


def test_leave_one_out_matches_fits_from_scratch(small):
    result, events = small.cross_validate("loo"), small.events
    assert (result.folds, result.failed) == (24, 0) and result.log_likelihood < small.log_likelihood
    for subject in (1, 12):
        rest = small.refit(events.select(events.subjects.drop(subject)), smoothing=small.smoothing)
        assert result.log_prob[subject] == pytest.approx(rest.model.log_prob(events.select(subject)).item(), abs=0.1)


def test_the_grid_search_rejects_absurd_smoothing(small):
    table = small.search_smoothing([1e-4, 1e3], folds=3).set_index("curve")
    assert table.smoothing[table.chosen][["mu", "psi"]].tolist() == [1e-4, 1e-4]
    assert table.cv_log_likelihood[table.chosen].equals(table.groupby("curve", sort=False).cv_log_likelihood.max())


def test_smoothing_by_cross_validation_is_the_choice_of_the_grid_search(small):
    planned = from_rows(small.events.to_frame().to_numpy(), scheduled="all")
    automatic, chosen = (jp.fit(planned, (0, 0), basis=CUBIC, smoothing=rule, starts=1) for rule in ("auto", "cv"))
    table = automatic.search_smoothing().query("curve == 'nu'")
    assert chosen.smoothing.nu == pytest.approx(table.smoothing[table.chosen].item())
    assert chosen.smoothing.nu != automatic.smoothing.nu and "chosen by cross-validation" in chosen.summary()


def test_automatic_smoothing_straightens_a_line_and_not_a_wave(fit):
    x = np.linspace(0, 1, 101)
    curves = fit.curves(x)
    assert np.abs(curves.nu - np.polyval(np.polyfit(x, curves.nu, 1), x)).max() < 0.01
    assert np.abs(curves.psi2.abs() - np.sqrt(2) * np.abs(np.sin(2 * np.pi * x))).max() < 0.25


def test_component_counts(events):
    options = {"basis": jp.BSpline((0, 1), 1), "starts": 1}
    table = jp.select_components(events, (2, 3), folds=2, **options)
    assert table.response[table.chosen].item() == 2 and len(table) == 6
    assert table.response_share.iloc[:3].tolist() == pytest.approx([0.75, 1, 1], abs=0.07)
    assert jp.fit(events, 0.9, **options).components[1] == 2
    assert jp.fit(events.select(range(1, 15)), "auto", **options).components[1] == 2
