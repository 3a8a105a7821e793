"""A result that no longer says what the data said comes with one warning, whose advice works."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import fspd_xp
from fspd_xp import Band, simulate
from tests import reference

LD = reference.linked_band(200, 25).toarray()
MILD = np.array([[1, 0.9, 0], [0.9, 1, 0.6], [0, 0.6, 1]])
WIDE = reference.returns(60, 150)
QUIET = pd.DataFrame(reference.returns(300, 8) * [*[1] * 7, 0.01], columns=[*"abcdefg", "cash"])
UNLIKE = simulate.sample("m1", 100, 100) * np.r_[np.ones(99), 0.05]


def said(function, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    assert len(caught) <= 1 and all(warning.filename == __file__ for warning in caught)
    return result, "".join(str(warning.message) for warning in caught)


def remedies(message, function, x, options):
    """The calls that a reader of the advice would make."""
    for advice in message.rpartition("Try ")[2].removesuffix(".").split(" or "):
        wanted, _, dropped = advice.partition(" without ")
        keywords = {k: v for k, v in options.items() if k not in dropped.split(" and ")}
        keywords |= {k: json.loads(v.lower()) for k, v in re.findall(r'(\w+)=([\w".-]+)', wanted)}
        if wanted.startswith("fspd_xp.nearest"):
            yield advice, fspd_xp.nearest, x, keywords
        elif wanted == "a smaller eps":
            yield advice, function, x, keywords | {"eps": options["eps"] / 100}
        else:
            yield advice, function, x, keywords


@pytest.mark.parametrize(
    ("function", "x", "options", "finding"),
    [
        (fspd_xp.repair, LD, {}, "kept only"),
        (fspd_xp.repair, LD, {"keep_diagonal": True}, "kept only"),
        (fspd_xp.repair, MILD, {}, "unit diagonal"),
        (fspd_xp.nearest, MILD, {}, "unit diagonal"),
        (fspd_xp.nearest, MILD, {"keep_diagonal": True, "eps": 0.6}, "kept only"),
        (fspd_xp.repair, QUIET.cov(), {}, "swamped the small variance of column 'cash'"),
        (fspd_xp.nearest, QUIET.cov(), {}, "swamped the small variance of column 'cash'"),
        (fspd_xp.fspd, UNLIKE, {}, "swamped the small variance of column 99"),
        (
            fspd_xp.fspd,
            reference.linked_genotypes(100, 150),
            {"method": Band(25)},
            "typical variance",
        ),
        (
            fspd_xp.fspd,
            reference.linked_genotypes(100, 150),
            {"method": Band(25), "mu": "inf"},
            "kept",
        ),
        (fspd_xp.fspd, WIDE, {}, "inverse is mostly noise"),
        (fspd_xp.repair, np.cov(WIDE.T), {}, "inverse is mostly noise"),
    ],
)
def test_each_remedy_is_accepted_and_removes_the_finding(function, x, options, finding):
    message = said(function, x, **options)[1]
    ways = list(remedies(message, function, x, options))
    assert finding in message and 1 <= len(ways) <= 2
    for advice, call, given, keywords in ways:
        assert finding not in said(call, given, **keywords)[1], advice


@pytest.mark.parametrize("function", [fspd_xp.repair, fspd_xp.nearest])
def test_a_faulty_input_is_named(function):
    frame = QUIET.iloc[:, :7].cov()
    frame.loc["c", "c"] *= -1
    assert "column 'c' had a negative variance" in said(function, frame)[1]
    stored = np.triu(LD[:30, :30]) - np.eye(30) / 2
    message = said(function, stored, symmetrize="upper")[1]
    assert "impossible correlations" in message and "added to its transpose" in message


@pytest.mark.parametrize("p", [20, 100, 400, 1200, 4000])
def test_the_default_fit_of_the_papers_model_is_silent(p):
    assert said(fspd_xp.fspd, simulate.sample("m1", 100, p), sparse=p > 2000)[1] == ""


def test_tuned_shrinkage_and_healthy_input_are_silent():
    assert said(fspd_xp.fspd, WIDE, "auto")[1] == ""
    assert said(fspd_xp.repair, np.corrcoef(reference.returns(500, 20).T))[1] == ""
    assert said(fspd_xp.fspd, reference.returns(500, 20))[1] == ""


def test_the_command_line_gives_the_advice_as_flags(tmp_path, capsys):
    from fspd_xp.cli import main

    np.save(path := tmp_path / "ld.npy", LD)
    assert main(["repair", str(path), "--keep-diagonal"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    command, *flags = line.rpartition("Try ")[2].removesuffix(".").split()
    assert main([command, str(path), *flags]) == 0 and not capsys.readouterr().err


NARROW = simulate.sample("m1", 50, 6)


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_variables_without_any_correlation_are_named():
    frame = pd.DataFrame(NARROW * [1, 0, 1, 1, 0, 1], columns=list("uvwxyz"))
    with pytest.raises(ValueError, match=r"'v'.*'y'"):
        fspd_xp.repair(frame.corr())
