"""MPS and AUX files: the four spellings, the MPS conventions, and faults with their lines."""

import gzip
import locale
import pickle
import sys
from math import inf

import numpy as np
import pytest

from sensbilevel import ModelError, OptionError, load, solve
from sensbilevel.model.files import instance
from sensbilevel.model.files.mps import mps_file

# The follower's columns and rows are neither last nor together, and the objective row stands between others.
MPS = """\
* a comment
NAME          depot
ROWS
 L  room
 N  cost
 G  floor
 E  link
COLUMNS
    make      cost      -3         room      2
    make      link      1
    M1        'MARKER'  'INTORG'
    open      cost      5          room      -8
    open      floor     1
    M2        'MARKER'  'INTEND'
    sell      floor     0.1        link      -1
RHS
    rhs       room      4          floor     0.5
BOUNDS
 UP bnd       open      3
 UP bnd       sell      20
ENDATA
"""
INDICES = "N 2\nM 2\nLC 2\nLC 0\nLR 2\nLR 0\nLO 7\nLO -1\nOS -1\n"
NAMES = "N 2\nM 2\nLC sell\nLC make\nLR link\nLR room\nLO 7\nLO -1\nOS -1\n"
BLOCKS = """\
@NUMVARS
2
@NUMCONSTRS
2
@VARSBEGIN
sell -7.
make 1
@VARSEND
@CONSTRSBEGIN
link
room
@CONSTRSEND
@NAME
my depot
@MPS
depot.mps
"""
SPELLINGS = {
    "indices": INDICES,
    "one line": INDICES.replace("\n", " "),
    "no sense": INDICES.replace("LO 7\nLO -1\nOS -1", "LO -7\nLO 1"),
    "names": NAMES,
    "blocks": "# a comment\n" + BLOCKS,
    "blocks without S": BLOCKS.replace("CONSTRS", "CONSTR"),
    "blocks without ends": "N 2\nM 2\n@VARSBEGIN\nsell 7\nmake -1\n@CONSTSBEGIN\nlink\nroom\nOS -1\n",
    "objsense": "@NUMVARS 2 @NUMCONSTR 2 @OBJSENSE MAX @VARSBEGIN sell 7 make -1 @CONSTSBEGIN link room",
    "objesense": "@NUMVARS 2 @NUMCONSTR 2 @OBJESENSE MAX @VARSBEGIN sell 7 make -1 @CONSTSBEGIN link room",
    "mixed": "N 2 M 2 @VARSBEGIN sell -7 make 1 LR 0 LR 2",
}


@pytest.fixture
def pair(write):
    def pair(mps=MPS, aux=INDICES):
        write(mps, "depot.mps")
        return write(aux, "depot.aux")

    return pair


def is_depot(problem, values):
    return values(problem, 1, [1, 7]) == [2, [0.5 - (1 + 0.1 * 7)], [], -48, [-10], [-6]]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_problem(spelling, pair, values, capfd):
    problem = pickle.loads(pickle.dumps(load(pair(aux=SPELLINGS[spelling]))))
    labels = problem.labels
    assert is_depot(problem, values) and problem.leader.is_a("MXFunction")
    assert (labels.x, labels.y) == (("open",), ("make", "sell"))
    assert (labels.G, labels.H, labels.g, labels.h) == (("floor",), (), ("room",), ("link",))
    assert (problem.x_integer.tolist(), problem.y_integer.tolist()) == ([True], [False, False])
    assert np.c_[problem.x_bounds, problem.y_bounds].tolist() == [[0, 0, 0], [3, inf, 20]]
    assert problem.follower_sign == (-1 if "OS -1" in SPELLINGS[spelling] or "MAX" in SPELLINGS[spelling] else 1)
    assert problem.name == ("my depot" if "@NAME" in SPELLINGS[spelling] else "depot")
    assert capfd.readouterr() == ("", "")


def test_a_continuous_instance_is_solved_and_read_by_name(pair):
    # The follower makes and sells 2 + 4 open, so the leader's cost is -6 - 7 open.
    path = pair("".join(line for line in MPS.splitlines(True) if "MARKER" not in line))
    result = solve(path)
    assert result.success and (result.objective, result.follower_objective) == pytest.approx((-27, 84))
    assert [result[name] for name in ("open", "make", "sell")] == pytest.approx([3, 14, 14])
    with pytest.raises(OptionError, match="no parameters"):
        load(path, {"price": 1})


@pytest.mark.parametrize("names", ["a.mps.gz a.aux", "a.b.mps a.b.txt", "A.MPS A.AUX", "a.mps a.aux.gz"])
def test_either_file_finds_the_other(names, write, values):
    contents = zip(names.split(), (MPS.encode(), BLOCKS.encode()))
    paths = [write(gzip.compress(data) if name.endswith("gz") else data, name) for name, data in contents]
    assert all(is_depot(load(str(path)), values) for path in paths)


def test_the_mps_file_that_is_named(write, values):
    aux = write(BLOCKS.replace("depot.mps", r"C:\old\depot.mps"), "case.aux")
    with pytest.raises(ModelError, match=r"needs its MPS or LP file. Put case.mps or .*depot.mps"):
        load(aux)
    packed = write(gzip.compress(MPS.encode()), "depot.mps.gz")
    assert is_depot(load(aux), values)
    own = write(MPS, "case.mps")
    assert is_depot(load(own), values)
    for path, message in (
        (aux, "names depot.mps.gz under @MPS, but case.mps lies beside it"),
        (packed, "needs an AUX file"),
        (write(BLOCKS.replace("@MPS", "@LP"), "other.aux").with_name("other.lp"), "no such file"),
        (aux.with_name("cases.aux"), "no such file. Did you mean 'case.aux'"),
    ):
        with pytest.raises(ModelError, match=message):
            load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_however_the_text_was_saved(encoding, end, pair, values):
    problem = load(pair(*(text.replace("sell", "café").replace("\n", end).encode(encoding) for text in (MPS, NAMES))))
    assert is_depot(problem, values) and problem.labels.y[1] == "café"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("    ", "\t"),
        ("\n ", "\n"),
        ("rhs ", ""),
        ("bnd ", ""),
        ("0.1", "1D-1"),
        ("ROWS", "OBJSENSE\n    MIN\nROWS"),
        ("ROWS", "OBJSENSE MINIMIZE\nROWS"),
        ("BOUNDS", "RANGES\nBOUNDS"),
        ("NAME          depot", "NAME"),
        ("sell", "RHS"),
        ("make", "NAME"),
        ("* a comment", "*SENSE:Minimize"),
        ("* a comment", "* in a sense: maximize nothing"),
        ("link      1\n", "link 1 $ empty column\n"),
        ("link      1\n", "link 1 $room 5 is too much\n"),
        ("\n", " $ a remark of more than five words\n"),
        ("\n", "\n$ a line of its own\n"),
        ("sell", "$sell"),
        ("sell", "$"),
        ("room", "$room"),
        ("cost", "$"),
        ("rhs", "$rhs"),
        ("bnd", "$bnd"),
    ],
)
def test_forms_of_mps_that_mean_the_same(old, new, pair, values):
    assert is_depot(load(pair(MPS.replace(old, new))), values)


def test_the_offset_and_further_objective_rows(pair, values):
    mps = MPS.replace(" G  floor", " N  spare\n G  floor").replace("link      1\n", "link 1 spare 9\n")
    problem = load(pair(mps.replace("BOUNDS", " rhs cost 10 spare 6\nBOUNDS")))
    assert values(problem, 1, [1, 7])[0] == 2 - 10 and problem.labels.h == ("link",)


@pytest.mark.parametrize(
    ("row", "spread", "ends"),
    [("L", 3, (1, 4)), ("L", -3, (1, 4)), ("G", -3, (4, 7)), ("E", 3, (4, 7)), ("E", -3, (1, 4))],
)
def test_ranges(row, spread, ends, pair, values):
    problem = load(pair(MPS.replace("L  room", f"{row} room").replace("BOUNDS", f"RANGES\n r room {spread}\nBOUNDS")))
    assert values(problem, 0, [0, 0])[4] == [ends[0], -ends[1]]
    assert problem.labels.g == ("room (lower)", "room (upper)")


@pytest.mark.parametrize(
    ("column", "bounds", "expected"),
    [
        ("open", "", (0, 1, True)),
        ("open", "LO 2", (2, inf, True)),
        ("open", "PL", (0, inf, True)),
        ("open", "MI", (-inf, inf, True)),
        ("open", "UP -2.5", (-inf, -3, True)),
        ("sell", "", (0, inf, False)),
        ("sell", "UP -2", (-inf, -2, False)),
        ("sell", "UP -2, LO -5", (-5, -2, False)),
        ("sell", "LO -5, UP -2", (-5, -2, False)),
        ("sell", "UP 0", (0, 0, False)),
        ("sell", "MI, UP 4", (-inf, 4, False)),
        ("sell", "LO -1e30, UP Inf", (-inf, inf, False)),
        ("sell", "FR", (-inf, inf, False)),
        ("sell", "FX -2.5", (-2.5, -2.5, False)),
        ("sell", "BV", (0, 1, True)),
        ("sell", "BV 1.", (0, 1, True)),
        ("sell", "LI -3", (-3, inf, True)),
        ("sell", "UI 1e+30", (0, inf, True)),
    ],
)
def test_bounds(column, bounds, expected, pair):
    lines = "".join(f" {one[:2]} b {column}{one[2:]}\n" for one in bounds.split(", ") if one)
    problem = load(pair(MPS[: MPS.index(" UP")] + lines + "ENDATA"))
    table = np.r_[np.c_[(*problem.x_bounds, problem.x_integer)], np.c_[(*problem.y_bounds, problem.y_integer)]]
    assert tuple(table[0 if column == "open" else 2]) == expected


@pytest.mark.parametrize("coefficient", [1e-300, 1e-12, 3e-10, 0.1 + 0.2, 123456789.12345679, 7e18])
def test_coefficients_are_exact(coefficient, pair, values):
    mps = MPS.replace("-3", repr(coefficient)).replace("link      1\n", f"link {coefficient!r}\n")
    found = values(load(pair(mps, INDICES.replace("LO -1", f"LO {coefficient!r}"))), 0, [1, 0])
    assert (found[0], -found[3], found[5][0]) == (coefficient,) * 3


def test_empty_and_open_rows_are_left_out_but_counted(pair):
    mps = MPS.replace(" G  floor", " E  empty\n G  floor").replace("room      4", "room 1e30")
    labels = load(pair(mps, INDICES.replace("LR 2", "LR 3"))).labels
    assert (labels.G, labels.H, labels.g, labels.h) == (("floor",), (), (), ("link",))
    with pytest.raises(ModelError, match=r"depot.mps: The row 'empty' has no coefficient"):
        load(pair(mps.replace("BOUNDS", " rhs empty 1\nBOUNDS")))


def test_no_leader_column_and_no_follower_row(pair):
    problem = load(pair(aux="N 3 M 0 LC 0 LC 1 LC 2 LO 1 LO 0 LO 0"))
    assert (problem.n, problem.m, problem.labels.G, problem.labels.g) == (0, 3, ("room", "floor"), ())
    problem = load(pair("NAME\nROWS\n N c\nCOLUMNS\n a c 1\n b c 0\nENDATA", "N 1 M 0 LC 1 LO 1"))
    assert (problem.labels.x, problem.labels.y) == (("a",), ("b",))


def test_names_that_are_numbers(pair):
    mps = MPS.replace("make", "1").replace("open", "2").replace("sell", "3")
    assert load(pair(mps, "N 1 M 0 LC 3 LO 1")).labels.y == ("3",)  # too large for an index
    assert load(pair(mps, "N 1 M 1 LC 1 LO 1 LR 0")).labels.y == ("2",)  # no row is named 0
    assert load(pair(mps, "N 1 M 0 @VARSBEGIN 1 1")).labels.y == ("1",)
    with pytest.raises(ModelError, match="as indices or as names"):
        load(pair(mps, "N 1 M 0 LC 1 LO 1"))


KNAPSACK = """\
NAME
ROWS
 N value
 L weight
COLUMNS
 a value -6 weight 3
 b value -5 weight 4
RHS
 r weight 7
BOUNDS
 UI b a 2
 BV b b
ENDATA
"""
INTERDICTION = "N 2\nM 3\nLC 2\nLC 3\nLR 1\nLR 2\nLR 3\nLO -6\nLO -5\nOS 1\nIC 2\nIC 3\nIB 4\n"


def test_the_interdiction_shorthand(pair, values):
    problem = load(pair(KNAPSACK, INTERDICTION))
    assert values(problem, [1, 1], [10, 100]) == [560, [1], [], -560, [423, 10, 100], []]
    assert values(problem, [0, 0], [2, 1])[4] == [3, 0, 0]
    assert (problem.labels.x, problem.labels.G) == (("interdict[a]", "interdict[b]"), ("budget",))
    assert problem.x_integer.all() and np.array(problem.x_bounds).tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("IB 4\n", "", "line 11: An interdiction needs both"),
        ("IC 3\n", "", "line 11: The MPS file has 2 columns, but IC is given 1 time"),
        ("LC 2", "LC 0", "line 13: .* the columns 2 to 3 and the rows 1 to 3"),
        ("LR 1", "LR 0", "line 13: .* the columns 2 to 3 and the rows 1 to 3"),
        ("UI b a 2", "PL b a", "'a' needs an upper bound"),
    ],
)
def test_faulty_interdictions(old, new, message, pair):
    with pytest.raises(ModelError, match=message):
        load(pair(KNAPSACK.replace(old, new), INTERDICTION.replace(old, new)))


@pytest.mark.parametrize(
    ("aux", "old", "new", "message"),
    [
        (INDICES, "N 2", "N 3", "line 1: The count of the follower's columns is 3, but the file lists 2"),
        (INDICES, "M 2", "M 1", "line 2: The count of the follower's rows is 1, but the file lists 2"),
        (INDICES, "LO 7\n", "", "line 1: .*objective coefficients is 2, but the file lists 1"),
        (INDICES, "M 2\n", "", "does not give the number of the follower's rows"),
        (INDICES, "N 2", "N 2.5", "line 1: A count must be a whole number"),
        (INDICES, "LC 2", "LC 3", "line 3: The column index 3 is out of range"),
        (INDICES, "LR 2", "LR 3", "line 5: The row index 3 is out of range.*without the objective"),
        (INDICES, "LR 2", "LR -1", "line 5: The row index -1 is out of range"),
        (INDICES, "LC 0", "LC 2", "line 4: The column 2 is listed twice, first in line 3"),
        (INDICES, "LC 0", "LC O", "line 4: Expected the index of a column"),
        (INDICES, "LR 0", "lr 0", "line 6: Unknown key 'lr'. Did you mean 'LR'"),
        (INDICES, "LO 7", "LO 7,5", "line 7: .*not '7,5'. Write decimals with a point"),
        (INDICES, "LO 7", "LO nan", "line 7: .* must be a number"),
        (INDICES, "OS -1", "OS 0", "line 9: The follower's sense"),
        (INDICES, "OS -1", "OS", "line 9: OS has no value"),
        (INDICES, "OS -1", "OS -1\nOS 1", "line 10: OS is given twice"),
        (INDICES, INDICES, "N 0 M 0", "line 1: The follower has no column"),
        (NAMES, "LC make", "LC maek", "line 4: No column is named 'maek'. Did you mean 'make'"),
        (NAMES, "LR room", "LR cost", "line 6: No row is named 'cost'"),
        (BLOCKS, "room\n", "room\nfloor\n", "line 4: .*rows is 2, but the file lists 3"),
        (BLOCKS, "make 1", "make", "line 7: 'make' has no coefficient"),
        (BLOCKS, "sell -7.", "sell", "line 6: The coefficient of 'sell' must be a number, not 'make'"),
        (BLOCKS, "room", "link", "line 11: The row link is listed twice"),
        (BLOCKS, "@VARSEND", "@VAREND", "line 8: Unknown key '@VAREND'. Did you mean '@VARSEND'"),
    ],
    ids=lambda value: value[:16],
)
def test_a_faulty_aux_file_is_refused_with_its_line(aux, old, new, message, pair):
    with pytest.raises(ModelError, match=rf"depot\.aux,? {message}"):
        load(pair(aux=aux.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ROWS", "OBJSENSE\n UP\nROWS", "line 4: OBJSENSE must be MIN or MAX"),
        ("ROWS", "*SENSE:Minimize\nOBJSENSE MAX\nROWS", "line 4: .*two senses: .*Minimize and OBJSENSE MAX"),
        ("ROWS", "OBJSENSE\n MIN\n*SENSE:Maximize\nROWS", "line 5: .*two senses: OBJSENSE MIN and .*Maximize"),
        ("room      4          floor     0.5", "room 1e30\nRANGES\n r room 2", "The row 'room' has a range, but"),
        ("G  floor", "G  room", "line 6: The row 'room' is declared twice"),
        ("G  floor", "X  floor", "line 6: The type of a row"),
        ("G  floor", "G  the floor", "line 6: .*A name cannot hold a blank"),
        ("link      1", "lnik 1", "line 10: No row is named 'lnik'. Did you mean 'link'"),
        ("link      1", "room 1", "line 10: The coefficient of 'make' in the row 'room' is given twice"),
        ("link      1", "link 1,5", "line 10: A coefficient must be a number"),
        ("link      1", "link 1e30", "line 10: .*counts as infinite"),
        ("'INTEND'", "'INTORG'", "line 14: Expected the marker 'INTEND'"),
        ("sell      floor", "make floor", "line 15: The column 'make' appears again"),
        ("room      4", "rom 4", "line 17: No row is named 'rom'"),
        ("room      4", "floor 4", "line 17: .*'floor' is given twice"),
        ("room      4", "link 1e30", "line 17: .*counts as infinite"),
        ("BOUNDS", " other link 1\nBOUNDS", "line 18: RHS has a second set"),
        ("BOUNDS", "BOUND", "line 18: Expected a section, not 'BOUND'. Did you mean 'BOUNDS'"),
        ("BOUNDS", "QUADOBJ", "line 18: The section QUADOBJ is not supported"),
        ("sell      20", "sel 20", "line 20: No column is named 'sel'"),
        ("sell      20", "sell", "line 20: The bound UP of 'sell' has no number"),
        ("sell      20", "open 20", "line 20: The upper bound of 'open' is given twice"),
        ("sell      20", "sell -1e30", "line 20: .*which no number meets"),
        ("UP bnd       sell", "SC bnd sell", "line 20: A semi-continuous bound"),
        ("UP bnd       sell", "XX bnd sell", "line 20: Unknown type of bound 'XX'"),
        ("ENDATA", " LO bnd sell 30\nENDATA", "The bounds of sell are crossed"),
        ("ENDATA\n", "", "ends at line 20 without ENDATA"),
        ("ENDATA", "ENDATA\nQMATRIX", "line 22: There is more after ENDATA"),
    ],
)
def test_a_faulty_mps_file_is_refused_with_its_line(old, new, message, pair):
    with pytest.raises(ModelError, match=rf"depot\.mps[,:]? {message}"):
        load(pair(MPS.replace(old, new)))


def test_damaged_archives(pair):
    packed = gzip.compress(MPS.encode())
    for data in (packed[:-20], packed[:30] + bytes(9) + packed[39:], b"PK\x03\x04\x14\0\0\0depot.mps"):
        with pytest.raises(ModelError, match=r"depot\.mps (cannot be read|is not a text file)"):
            load(pair(data))


def test_limits(pair, monkeypatch):
    with pytest.raises(ModelError, match="limit of 64 MiB, once unpacked"):
        load(pair(gzip.compress(bytes(2**20)) * 65))
    with pytest.raises(ModelError, match=r"depot\.aux is larger than the limit of 8 MiB"):
        load(pair(aux=b" " * (instance.MAX_AUX_BYTES + 1)))
    for limit, value, message in (
        ("MAX_COEFFICIENTS", 7, "line 15: .* coefficients"),
        ("MAX_NAMES", 3, "line 7: .* rows"),
    ):
        monkeypatch.setattr(mps_file, limit, value)
        with pytest.raises(ModelError, match=f"{message} than the limit of {value}"):
            load(pair())


def test_a_random_instance_matches_its_matrix(pair, values):
    random = np.random.default_rng(0)
    matrix = random.integers(-9, 9, (200, 300)) * (random.random((200, 300)) < 0.3)
    limits, columns, rows = random.integers(1, 9, 200), random.permutation(300)[:120], random.permutation(200)[:90]
    mps = ["NAME", "ROWS", " N c", *(f" {'LG'[i % 2]} r{i}" for i in range(200)), "COLUMNS"]
    mps += [f" z{j} r{i} {matrix[i, j]}" for j, i in np.argwhere(matrix.T)]
    mps += ["RHS", *(f" s r{i} {limit}" for i, limit in enumerate(limits)), "ENDATA"]
    aux = ["N 120 M 90", *(f"LC {j} LO {j}" for j in columns), *(f"LR {i}" for i in rows)]
    z = random.integers(-9, 9, 300)
    _, G, _, f, g, _ = values(load(pair("\n".join(mps), "\n".join(aux))), np.delete(z, columns), z[np.sort(columns)])
    expected = (matrix @ z - limits) * (-1) ** np.arange(200)
    assert (G, f, g) == (np.delete(expected, rows).tolist(), columns @ z[columns], expected[np.sort(rows)].tolist())


def test_an_instance_that_the_matrix_engines_cannot_prove_is_written_out_for_the_spatial_one(pair):
    """The remote bound on `sell` gets no multiplier, so the linear KKT conditions give no bound."""
    continuous = "".join(line for line in MPS.splitlines(True) if "MARKER" not in line)
    # This follower makes nothing, so the leader opens as little as its floor allows.
    result = solve(pair(continuous.replace("sell      20", "sell 1e12"), INDICES.replace("OS -1", "OS 1")), prove=True)
    assert result.proved and result.objective == pytest.approx(2.5)


def test_integer_instances_are_solved(pair):
    result = solve(pair(MPS.replace("open      3", "open 2.5")))
    assert result.success and (result["open"], result.objective) == pytest.approx((2, -20))
    # The budget stops one item, and the follower is left with 5 without a, or 12 without b.
    result = solve(pair(KNAPSACK, INTERDICTION))
    assert result.success and result.objective == pytest.approx(5)
    assert [result[name] for name in ("interdict[a]", "interdict[b]", "a", "b")] == [1, 0, 0, 1]


# The follower makes 2 + 4 size, so the leader's objective is 6 + 7 size, and the constant if there is one.
GAIN = """\
NAME
ROWS
 N gain
 L room
COLUMNS
 size gain -5 room -4
 make gain 3 room 1
RHS
 r room 2
BOUNDS
 UP b size 3
ENDATA
"""
MAKES_MOST = "N 1 M 1 LC 1 LR 0 LO 1 OS -1"


@pytest.mark.parametrize(
    "sense",
    ["*SENSE:Maximize", "* sense: MAX ", "OBJSENSE\n MAX", "OBJSENSE MAXIMIZE", "*SENSE:Maximize\nOBJSENSE MAX"],
)
def test_a_leader_that_maximises(sense, pair):
    result = solve(pair(f"{sense}\n" + GAIN.replace("room 2", "room 2 gain -10"), MAKES_MOST))
    assert result.success and result.maximize
    assert (result.objective, result["size"], result["make"]) == pytest.approx((37, 3, 14))


def test_the_leaders_sense_is_not_the_followers(pair):
    result = solve(pair("*SENSE:Maximize\n" + GAIN, "N 1 M 1 LC 1 LR 0 LO 1"))
    assert (result.objective, result["size"], result["make"]) == pytest.approx((0, 0, 0), abs=1e-6)


def test_an_interdiction_of_a_maximum(pair):
    mps = "*SENSE:Maximize\n" + KNAPSACK.replace("value -", "value ")
    aux = INTERDICTION.replace("LO -", "LO ")
    result = solve(pair(mps, aux.replace("OS 1", "OS -1")))
    assert not result.maximize
    assert (result.objective, result["interdict[a]"], result["b"]) == pytest.approx((5, 1, 1))
    with pytest.raises(ModelError, match=r"line 8: .*maximises it, but by LO and OS the follower minimises"):
        load(pair(mps, aux))


@pytest.mark.parametrize(("comment", "constant"), [("* Format:     Free MPS", 10), ("* Format: mine", -10)])
def test_glpk_writes_the_constant_with_its_own_sign(comment, constant, pair, values):
    problem = load(pair(f"{comment}\n" + GAIN.replace("room 2", "room 2 gain 10"), MAKES_MOST))
    assert values(problem, 0, 0)[0] == constant


def test_a_misspelt_name_with_a_dollar_is_no_comment(pair):
    with pytest.raises(ModelError, match=r"line 9: No row is named '\$rom'"):
        load(pair(MPS.replace("room", "$room").replace("$room      2", "$rom 2")))


def test_reading_needs_no_solver(pair, values, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert is_depot(load(pair()), values)


def test_decimals_survive_a_locale_with_a_decimal_comma(pair, values):
    before = locale.setlocale(locale.LC_NUMERIC)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("The German locale is not installed.")
    try:
        problem = load(pair())
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)
    assert is_depot(problem, values)
