"""Clusters and sampling weights."""

import numpy as np
import pandas as pd
import pytest

import jointpp as jp
from jointpp.questions.digest import digest

VISITS = pd.DataFrame({"id": [3, 1, 1, 2], "t": [5, 1, 9, 4], "y": [1.0, 2, 4, 3]})
PEOPLE = pd.DataFrame({"id": [1, 2, 3], "school": ["b", "a", "b"], "wt": [2.5, 0, 1]})
SAMPLED = {"cluster": "school", "sampling_weights": "wt"}


def test_they_come_from_either_table_and_stay_with_their_subjects(read):
    events = read(VISITS, subjects=PEOPLE, covariates=["school"], **SAMPLED)
    assert events.clusters.to_dict() == {1: "b", 2: "a", 3: "b"}
    assert events.sampling_weights.to_dict() == {1: 2.5, 2: 0, 3: 1}
    assert (events.labels.cluster, events.labels.sampling_weights) == ("school", "wt")
    assert events == read(VISITS.merge(PEOPLE).to_csv(sep=";", decimal=","), covariates=["school"], **SAMPLED)
    for name in SAMPLED:
        assert events != read(VISITS, subjects=PEOPLE, covariates=["school"], **SAMPLED | {name: None})
    some = events.select([3, 1]).until(6)
    assert some.clusters.cat.categories.tolist() == ["b"] and some.sampling_weights.tolist() == [2.5, 1]


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("wt", [1, 1, 1, None], "'wt' is missing for subjects 2"),
        ("wt", [-1, 1, 1, 1], "negative for subjects 3"),
        ("wt", [1, 1, 1, np.inf], "infinite for subjects 2"),
        ("wt", [1, 1, 2, 1], "'wt' varies within subjects 1"),
        ("wt", [0, 0, 0, 0], "zero for every subject"),
        ("school", [None, "a", "a", "b"], "'school' is missing for subjects 3"),
        ("school", ["a", "a", "b", "b"], "'school' varies within subjects 1"),
    ],
)
def test_faults_are_refused_by_id(read, column, values, message):
    with pytest.raises(jp.InputError, match=message):
        read(VISITS.assign(**{"school": "a", "wt": 1, column: values}), **SAMPLED)


def test_simulation_keeps_them_and_the_digest_knows_them(read):
    basis = jp.BSpline((0, 100), 0)
    model = jp.JointModel(jp.Intensity(basis, 0), jp.Response(basis, "level"))

    def events(**columns):
        return read(VISITS, subjects=PEOPLE.assign(**columns), **SAMPLED)

    drawn = jp.simulate(model, events())
    assert drawn.clusters.equals(events().clusters) and drawn.sampling_weights.equals(events().sampling_weights)
    fingerprint = digest(model, events())
    assert fingerprint == digest(model, events(school=[1, 2, 1], wt=[5, 0, 2]))
    assert fingerprint not in (digest(model, events(school=[1, 1, 2])), digest(model, events(wt=[5, 1, 2])))
