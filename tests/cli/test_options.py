"""What is typed, or written in a config, is what the reader and the fit receive."""

from pathlib import Path

import hydra
import pytest

import jointpp as jp
from jointpp.cli import tasks
from jointpp.cli.overrides import quote
from jointpp.cli.validation import validated

LONG = "Id,day,lab test,code,value,b,[b]\n1,1,γ-GT,007,2,5,7\n1,1,a b,7,3,6,8\n2,9,γ-GT,007,4,1,9\n2,2,x,7,4,1,9\n"
FILE = ["data=file", "data.path=labs.csv", "data.subject=Id", "data.point=day", "data.domain=[0,10]"]


@pytest.fixture
def received(command, monkeypatch):
    """The arguments with which the command would fit."""
    Path("labs.csv").write_text(LONG, encoding="utf-8")
    arguments = {}

    def stop(events, components, **options):
        arguments.update(options, events=events, components=components)
        raise jp.InputError("far enough")

    monkeypatch.setattr(tasks, "fit", stop)

    def run(*words):
        assert "far enough" in (printed := command(*words)[1]), printed
        return arguments

    return run


def test_a_long_table_with_awkward_names(received):
    Path("people.csv").write_text("who\n1\n2\n3\n")
    words = ["data.response=value", "data.variable=lab test", "data.where={lab test:[γ-GT,a b]}"]
    words += ["data.transform={γ-GT:log}", "data.subjects=people.csv", "data.subjects_id=who", "data.outside=drop"]
    given = received(*FILE, *words, "data.domain=[0,5]", "components=[1,{γ-GT:2,a b:0}]")
    assert given["events"].labels.response_axes == ("log(γ-GT)", "a b") and given["events"].points.tolist() == [1]
    assert len(given["events"]) == 3 and given["components"] == [1, {"γ-GT": 2, "a b": 0}]


@pytest.mark.parametrize("word", ["data.where.code=007", "data.where={code: 007}", "+data.where.code=['007']"])
def test_where_keeps_codes_as_typed(received, word):
    assert received(*FILE, "data.response=value", word)["events"].responses.tolist() == [2, 4]


def test_brackets_make_a_list_unless_a_column_has_that_name(received):
    both = received(*FILE, "data.response=[value, b]", "data.transform.b=log", "components=[1,{value:2,b:1}]")
    assert both["events"].labels.response_axes == ("value", "log(b)") and both["components"] == [
        1,
        {"value": 2, "b": 1},
    ]
    assert received(*FILE, "data.response=[b]")["events"].labels.response == "[b]"


def test_a_family_for_each_response(received):
    Path("own_families.py").write_text("import jointpp\nclass Mine(jointpp.Normal):\n    pass\n")
    words = [*FILE, "data.response=[value,b]"]
    assert type(received(*words)["family"]) is jp.Normal
    for more, expected in [
        (["+family.b._target_=own_families.Mine"], ["Normal", "Mine"]),
        (["family._target_=own_families.Mine", "+family@family.b=normal"], ["Mine", "Normal"]),
    ]:
        families = received(*words, *more)["family"]
        assert list(families) == ["value", "b"] and [type(each).__name__ for each in families.values()] == expected


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("+family.valu._target_=jointpp.Normal", "Did you mean 'value'"),
        ("+family.colour=red", "no option 'family.colour'"),
        ("data.where={code}", "write each name once"),
        ("components=[1,{value:-1}]", "components for 'value' must be a whole number"),
    ],
)
def test_mistakes_by_name_are_refused(received, command, word, message):
    code, printed = command(*FILE, "data.response=[value,b]", word)
    assert code == 2 and message in printed


def test_a_users_config_is_checked(received, command):
    def words(text):
        Path("study.yaml").write_text(f"defaults: [config, _self_]\n{text}\n")
        return "--config-dir", ".", "--config-name", "study"

    assert len(received(*words("size: 12\ndata:\n  subjects: ${size}"))["events"]) == 12
    for text, message in [
        ("stars: 2", "Did you mean 'starts'"),
        ("task: {bootstrp: 9}", "Did you mean 'task.bootstrap'"),
        ("data: {subjcts: 9}", "'subjcts'"),
        ("latent: student_t", "override latent"),
    ]:
        code, printed = command(*words(text))
        assert code == 2 and message in printed


@pytest.mark.parametrize("option", [{"independent": "no"}, {"workers": 0}, {"workers": "many"}, {"starts": 1.5}])
def test_python_checks_options_as_the_command_does(events, option):
    with pytest.raises(jp.InputError, match=f"{next(iter(option))} must be"):
        jp.fit(events, **option)


@pytest.mark.parametrize(
    ("words", "formula", "link"),
    [
        (["formula=arm*day + s(age, by=arm)"], "arm*day + s(age, by=arm)", "value"),
        (["formula=1", "link=[area,slope]"], "1", ["area", "slope"]),
        (
            ["formula.terminal=arm:day", "formula.response[log bili]=1"],
            {"terminal": "arm:day", "response[log bili]": "1"},
            "value",
        ),
        (
            ["formula={response:s(a, by=b) + a:c,terminal:1}"],
            {"response": "s(a, by=b) + a:c", "terminal": "1"},
            "value",
        ),
        (["link={bili:[value,slope],albumin:area}"], None, {"bili": ["value", "slope"], "albumin": "area"}),
        (["link.bili=[value,slope]", "formula=`${oc.env:HOME}`"], "`${oc.env:HOME}`", {"bili": ["value", "slope"]}),
    ],
)
def test_formulas_and_links_are_typed_as_they_are(words, formula, link):
    overrides = [quote(word, False) for word in words]
    with hydra.initialize_config_module("jointpp.conf", version_base="1.3"):
        settings = validated(hydra.compose("config", overrides), overrides)
    assert (settings["formula"], settings["link"]) == (formula, link)
