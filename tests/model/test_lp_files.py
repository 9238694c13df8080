"""LP files: the dialects of their writers, the order that an AUX file's indices count, and faults with their lines."""

import gzip
import warnings
from math import inf

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

from sensbilevel import ModelError, load, solve
from sensbilevel.model.files.lp.lp_file import read_lp

LP = """\
\\ a comment
Maximize
 profit: 3 make - 5 size + 7
Subject To
 floor: size + 0.5 sell >= 0.5
 room: 2 make - 8 size <= 4
 link: make - sell = 0
Bounds
 size <= 3
 -1 <= sell <= 20
Generals
 size
End
"""
INDICES = "N 2 M 2 LC 2 LC 0 LR 2 LR 1 LO 7 LO -1 OS -1"
AT_POINT = [-5, [-4], [], -48, [-10], [-6]]  # at size = 1, make = 1, sell = 7


@pytest.fixture
def pair(write):
    def pair(lp=LP, aux=INDICES):
        write(lp, "depot.lp")
        return write(aux, "depot.aux")

    return pair


def test_indices_count_the_columns_as_they_first_appear(pair, values):
    problem = load(pair())
    assert (problem.labels.x, problem.labels.y) == (("size",), ("make", "sell"))
    assert values(problem, 1, [1, 7]) == AT_POINT
    assert np.c_[problem.x_bounds, problem.y_bounds].tolist() == [[0, 0, -1], [3, inf, 20]]
    assert problem.x_integer.all() and not problem.y_integer.any()
    # The follower makes and sells 2 + 4 size, so the leader gains 13 + 7 size.
    assert solve(problem).objective == pytest.approx(34)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Maximize\n", "MAX "),
        ("Subject To", "s.t."),
        ("Subject To\n", "st "),
        ("Subject To", "Subject to:"),
        ("\n", "\n    "),
        ("\n ", "\n"),
        ("2 make - 8 size <= 4", "2make-8size=<+4"),
        ("2 make - 8 size <= 4", "\n+2 make\n-8 size\n<= 4"),
        ("2 make - 8 size <= 4", "make + 1 + make - 80e-1 size < 5"),
        ("2 make - 8 size <= 4", "4 >= 2 make + -8 size"),
        ("2 make - 8 size <= 4", "-inf <= 2 make \u2212 8 size ≤ 4"),
        ("room:", "2-b :"),
        ("room:", ""),
        ("room:", "max:"),
        (" + 7", "\n\\* constant term = 7 *\\"),
        ("End", "bin\nsemi\nend"),
        ("size", "gen"),
        ("size", "bin"),
        ("size", "end"),
        ("size", "e1"),
        ("sell", "free"),
        ("sell", "flow[a-b,10:00]"),
        ("sell", "x(a,b)#2"),
    ],
)
def test_forms_that_mean_the_same(old, new, pair, values):
    problem = load(pair(LP.replace(old, new)))
    assert values(problem, 1, [1, 7]) == AT_POINT and problem.x_integer.all()


def test_a_column_named_like_a_header_in_a_list_that_is_not_indented(pair):
    problem = load(pair(LP.replace("Generals\n size", "Binaries\ngen\nmake").replace("size", "gen")))
    assert (problem.x_bounds[1].tolist(), problem.y_bounds[1].tolist()) == ([1], [1, 20])


def test_an_integer_column_without_bounds_is_not_binary(pair):
    assert load(pair(LP.replace(" size <= 3\n", ""))).x_bounds[1] == [inf]


@pytest.mark.parametrize(
    ("row", "bound"),
    [
        ("- Rgroom = 4", "-15 <= Rgroom <= 0"),
        ("+ MPS_Rgroom = 4", "MPS_Rgroom <= 15"),
        ("- ~r_2 = -11", "0 <= ~r_2 <= 15"),
    ],
    ids=["CPLEX", "Gurobi", "GLPK"],
)
def test_the_slack_of_a_ranged_row_is_not_the_leaders(row, bound, pair, values):
    lp = LP.replace("<= 4", row).replace("Bounds", f"Bounds\n {bound}\n Constant = 1").replace("+ 7", "+ 7 Constant")
    problem = load(pair(lp, "N 2 M 2 LC sell LC make LR link LR room LO 7 LO -1 OS -1"))
    assert problem.labels.x == ("size",)
    assert values(problem, 1, [1, 7]) == [-5, [-4], [], -48, [-5, -10], [-6]]


def test_half_of_a_split_row_is_refused(pair):
    lp = LP.replace("room: ", "room_lhs: 2 make - 8 size >= -11\n room_rhs: ")
    with pytest.raises(ModelError, match="only one of the rows 'room_lhs' and 'room_rhs'"):
        load(pair(lp, INDICES.replace("LR 2", "LR 3")))


def test_warnings_where_the_file_may_not_say_what_is_meant(pair):
    numbered = LP.replace("size", "x0").replace("make", "x1").replace("sell", "x2")
    with pytest.warns(UserWarning, match="column 0 is 'x1'.*give names"):
        load(pair(numbered))
    with pytest.warns(UserWarning, match="'Constant', which the file's writer added, as column 2"):
        load(pair(LP.replace("+ 7", "+ 7 Constant").replace("Bounds", "Bounds\n Constant = 1")))
    with pytest.warns(UserWarning, match="'sise' is in no row.*Did you mean 'size'"):
        load(pair(LP.replace("Generals\n size", "Generals\n sise")))
    with warnings.catch_warnings(action="error"):
        load(pair(numbered, "N 1 M 0 LC x1 LO 1"))
        load(pair(LP.replace("Bounds", "Bounds\n own <= 1"), "N 1 M 0 LC 3 LO 1"))


def test_which_file_is_read(pair, write):
    aux = pair()
    write("NAME\nROWS\n N c\n L r\n L s\n L t\nCOLUMNS\n a r 1\n b s 1\n c t 1\nENDATA\n", "depot.mps")
    assert load(aux).labels.x == ("b",)
    assert load(aux.with_suffix(".lp")).labels.x == ("size",)
    assert load(write(INDICES + "\n@LP\ndepot.lp", "depot.aux")).labels.x == ("size",)
    write(gzip.compress(LP.encode()), "packed.lp.gz")
    assert load(write(INDICES + "\n@LP\nold/packed.lp", "other.aux")).labels.x == ("size",)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Maximize\n profit", "max", "line 2: An LP file begins with Minimize or Maximize"),
        ("End\n", "", "stops without End"),
        ("End\n", "End\nsize <= 2", "line 14: There is more after End"),
        ("Subject To", "Subject Too", "line 4: Expected .*Subject To"),
        ("0.5 sell", "0,5sell", "line 5: .*decimals with a point"),
        ("<= 4", "<= 4,5", "line 6: .*decimals with a point"),
        ("<= 4", "<= 4 000", "line 6: .*one number"),
        ("<= 4", "<= 4 + sell", "line 6: .*one number"),
        ("<= 4", "<= sell", "line 6: .*columns stand on the left"),
        ("<= 4", "<= -inf", "line 6: No number lies"),
        ("2 make - 8", "2 make 8", "line 6: Expected \\+"),
        ("2 make -", "2 (make + sell) -", "line 6: '\\(make' would be the name"),
        ("2 make -", "make/2 -", "line 6: 'make/2' would be the name"),
        ("2 make -", "1e30 make -", "line 6: .*infinite"),
        ("2 make -", "nan make -", "line 6: .*not 'nan'"),
        ("2 make -", "1 >= 2 make -", "line 6: .*two comparisons"),
        ("+ 7", "+ [ make ^ 2 ] / 2", "line 3: .*Quadratic"),
        ("room:", "room: size = 1 ->", "line 6: .*Indicator"),
        ("room:", "floor:", "line 6: The row 'floor' is declared twice"),
        ("Bounds", "Bounds:", "line 8: .*remove the colon"),
        ("size <= 3", "size <= 3\n size <= 4", "line 10: The upper bound of 'size' is given twice"),
        ("size <= 3", "size <= 3\n size free", "line 10: .*called free"),
        ("size <= 3", "size + make <= 3", "line 9: .*a bound is on one column"),
        ("size <= 3", "size <= -3", "upper bound of 'size' is negative"),
        ("Generals", "Semi-Continuous", "line 12: A semi-continuous"),
        ("Generals", "SOS", "line 11: The section SOS"),
        ("Generals", "General Constraints", "line 11: The section General Constraints"),
        (
            "a comment\nMaximize\n profit: 3 make",
            "SCIP STATISTICS\nMaximize\n 3 make-up",
            "line 3: .*one name or a sum",
        ),
    ],
)
def test_faults_name_the_line(old, new, message, pair):
    with pytest.raises(ModelError, match=message):
        load(pair(LP.replace(old, new)))


@pytest.mark.parametrize("seed", range(5))
def test_what_highs_writes_is_read_as_highs_reads_it(seed, tmp_path):
    random = np.random.default_rng(seed)
    highs = highspy.Highs()
    highs.silent()
    for lower, upper in random.permutation([(0, inf), (-inf, inf), (0, 1), (-2, 5), (-inf, -1), (3, 3)]):
        highs.addVariable(lower, upper, random.integers(-1, 2), highspy.HighsVarType(random.integers(2)))
    highs.addVariable(0, 1, 1, highspy.HighsVarType.kInteger)
    for lower, upper in [(-inf, 4), (-1, inf), (2, 2), (-3, 6)]:
        highs.addRow(lower, upper, 6, random.permutation(6), random.normal(size=6))
    path = tmp_path / "written.lp"
    highs.writeModel(str(path))
    highs.readModel(str(path))
    theirs = highs.getLp()
    ours = read_lp(path.read_text().splitlines(), path)
    matrix = theirs.a_matrix_
    assert ours.columns == theirs.col_names_
    assert not (sp.csc_matrix((matrix.value_, matrix.index_, matrix.start_)) - ours.program.A).nnz
    assert ours.program.c.tolist() == list(theirs.col_cost_)
    assert ours.program.limits.lower.tolist() == [*theirs.col_lower_, *theirs.row_lower_]
    assert ours.program.limits.upper.tolist() == [*theirs.col_upper_, *theirs.row_upper_]
    assert ours.program.integer.tolist() == [bool(int(kind)) for kind in theirs.integrality_]
