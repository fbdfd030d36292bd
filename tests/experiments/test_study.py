import pandas as pd
import pytest

from jointpp.experiments.study import Study

calls = []


def draw(fitter, rng, scale):
    calls.append(scale)
    if len(calls) == 4:
        raise KeyboardInterrupt
    return {"value": scale * rng.random()}


def test_an_interrupted_study_resumes(tmp_path):
    def run(folder, seed=0):
        return Study(tmp_path / folder, seed, workers=1, starts=1, smoothing="auto").run(draw, 3, scale=[1, 10])

    with pytest.raises(KeyboardInterrupt):
        run("a")
    with next((tmp_path / "a").iterdir()).open("a") as file:
        file.write('\n[7, {"val')
    resumed = run("a")
    assert len(calls) == 4 + 3 and resumed.value.nunique() == 6
    pd.testing.assert_frame_equal(resumed, run("b"))
    assert not resumed.equals(run("a", seed=1))
