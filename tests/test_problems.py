import pickle

import pytest

from torchsmc.cli.flags import as_flag
from torchsmc.errors import DataError, InferenceWarning, RowError
from torchsmc.problems import Entry, Problem, listed, option, spelling_options

FAR = Problem("far", (*listed([Entry("beta", (0, 3)), Entry("s")]), " lie far out"), "Widen it")


def test_a_message_is_the_cause_and_the_remedy():
    warning = InferenceWarning(FAR)
    assert str(warning) == "beta[0,3], s lie far out. Widen it"
    assert (warning.kind, warning.parameter, warning.remedy) == ("far", "beta[0,3]", "Widen it")


def test_renaming_leaves_text_that_looks_like_a_parameter():
    problem = Problem("far", ("column 'beta[1]' moves ", Entry("beta", (1,))))
    renamed = problem.renamed(lambda entry: "age")
    assert (str(renamed), renamed.parameter) == ("column 'beta[1]' moves 'age'", "age")


@pytest.mark.parametrize("problem", [FAR, Problem("plain", "text", parameter="x")])
def test_a_problem_is_saved_whole(problem):
    assert Problem.from_saved(problem.saved()) == problem
    assert str(Problem.from_saved(str(problem))) == str(problem)


@pytest.mark.parametrize("error", [DataError(FAR), DataError("a user's own"), RowError(3, "bad")])
def test_errors_cross_processes(error):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.problem) == (type(error), str(error), error.problem)


@pytest.mark.parametrize(
    ("name", "value", "keyword", "flag"),
    [
        ("skip_bad_rows", True, "skip_bad_rows=True", "--skip-bad-rows"),
        ("header", False, "header=False", "--no-header"),
        ("num_particles", None, "num_particles=", "--particles"),
        ("exclude", ["-a", "b,c"], "exclude=['-a', 'b,c']", "--exclude='-a,\"b,c\"'"),
    ],
)
def test_options_are_spelled_for_their_user(name, value, keyword, flag):
    with spelling_options(as_flag):
        assert option(name, value) == flag
    assert option(name, value) == keyword
