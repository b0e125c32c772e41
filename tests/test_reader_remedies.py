"""Each remedy of the reader is provoked and then followed, as its caller would follow it."""

import ast
import re
import shlex
import tomllib

import numpy as np
import pytest
from publishers import FRENCH, LEVELS, rows
from reading import SAMPLES, read_in, workbook

from jaxcis._cli import fitting
from jaxcis._cli.main import execute
from jaxcis._common import cache
from jaxcis._data.observations import as_transitions
from jaxcis._data.reader.options import respell

DATED = "date,x\n03/04/2020,1\n04/04/2020,2\n05/04/2020,3\n"
PLAIN = "t,x\n0,1\n1,2\n2,3\n"
SHEETS = {"A": [["t", "x"], [0, 5], [1, 6]], "B": [["t", "x"], [0, 1], [1, 2], [2, 3]]}


def sample(name):
    return (SAMPLES / name).read_text()


def said(read, content, **options):
    """The error, or else the summary with its warnings."""
    try:
        return read(content, **options).summary()
    except ValueError as error:
        return str(error)


@pytest.fixture
def read(tmp_path):
    return read_in(tmp_path)


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Run a command up to its fit; return the data that it read, and all that it said of them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "configure", lambda enabled: None)
    seen = []

    def stop(sde, data, **_):
        seen.append(data)
        raise ValueError(data.summary())

    monkeypatch.setattr(fitting, "fit_model", stop)

    def run(*arguments):
        seen.clear()
        execute(arguments)
        return seen[0] if seen else None, capfd.readouterr().err

    return run


# A file whose message spells out a choice, the keywords given at first, and the number of
# observations and the last value once the first choice is added.
SPELLED_OUT = {
    "date order": (DATED, {}, 3, 3),
    "wrong date order": (DATED.replace("05/", "25/"), {"date_order": "mdy"}, 3, 3),
    "decimal mark": ("t;x\n0;1,234\n1;2,345\n", {}, 2, 2345),
    "wrong decimal mark": ("t;x\n0;1,5\n1;2,5\n", {"decimal": "."}, 2, 2.5),
    "one number or two": ("4,1\n4,3\n3,9\n", {"dt": 1}, 3, 3.9),
    "two times": ("t,year,x\n0,2000,1\n1,2001,2\n", {"columns": "x"}, 2, 2),
    "panel": (sample("four_headers.csv"), {"columns": "X"}, 12, 9.93),
    "rounded clock": (sample("rounded_times.txt"), {"time": 2}, 14, 0.229),
    "trading days": (sample("weekdays.csv"), {}, 41, 100),
    "another table": (FRENCH, {"columns": "RF"}, 30, 2 * LEVELS[-1]),
}
VALUE = r"""('[^']*'|[\d.]*\d)"""


@pytest.mark.parametrize("caller", ["python", "command", "config"])
@pytest.mark.parametrize("case", SPELLED_OUT)
def test_a_choice_that_is_spelled_out_can_be_pasted(read, command, tmp_path, case, caller):
    text, options, count, last = SPELLED_OUT[case]
    (tmp_path / "data.csv").write_text(text)
    if caller == "python":
        pattern = rf"\b(\w+)={VALUE}"
        name, value = re.search(pattern, said(read, text, **options)).groups()
        data = read(text, **options | {name: ast.literal_eval(value)})
        after = data.summary()
    elif caller == "command":
        pattern = r"--[a-z-]+ (?:'[^']*'|[.,](?= )|[dmy]{3}\b|\d[\d./]*(?<!\.))"
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        call = ("fit", "data.csv", "--model", "brownian", *flags)
        data, after = command(*call, *shlex.split(re.search(pattern, command(*call)[1])[0]))
    else:

        def run(keys):
            lines = ['format_version = 1\nexperiment = "fit"\nmodel = "ou"\ndata = "data.csv"']
            lines += [f"{name} = {value!r}" for name, value in keys.items()]
            (tmp_path / "fit.toml").write_text("\n".join(lines))
            return command("run", "fit.toml")

        pattern = rf"\b(?!t )(?<!by )\w+ = {VALUE}"
        message = run(options)[1]
        assert not re.search(r"--\w", message)
        data, after = run(options | tomllib.loads(re.search(pattern, message)[0]))
    assert as_transitions(data).num_observations == count and data.values[-1] == last
    assert "Warning" not in after and not re.search(pattern, after)


@pytest.mark.parametrize(
    ("content", "options", "advice", "then"),
    [
        ("when,x\n0,1\n1,2\n2,3\n", {}, "Name it with the keyword time", {"time": "when"}),
        ("x\n1\n2\n3\n", {}, "step between rows with the keyword dt", {"dt": 1}),
        (PLAIN, {"columns": "y"}, "or a name: 't', 'x'", {"columns": "x"}),
        ("0 1\n1 2\n2 3\n", {"columns": "x"}, "position from 1 to 2, since", {"columns": 2}),
        ("t,x,x\n0,5,1\n1,6,2\n2,7,3\n", {"columns": "x"}, "3 for 'x'", {"columns": 3}),
        (PLAIN, {"time": "x", "columns": "x"}, "to only one of", {"time": "t"}),
        ("t,x,y\n0,1,a\n1,2,b\n2,3,c\n", {"columns": "y"}, "another column", {"columns": "x"}),
        (
            "t,x,y\n0,1,a\n1,2,b\n2,3,c\n",
            {"time": "y", "columns": 2},
            "another column",
            {"time": 1},
        ),
        ("t,x,y\n0,1,\n1,2,\n2,3,\n", {}, "Choose with the keyword columns", {"columns": "x"}),
        (
            "n,k,x\n1,9,1\n2,8,2\n3,7,3\n",
            {"dt": 1},
            "or the keyword columns",
            {"time": 1, "columns": 3},
        ),
        ("# Lake level\n0 1\n1 2\n2 3\n", {}, "Confirm it", {"time": 1}),
        ("0,7,1\n1,7,2\n2,7,3\n", {}, "confirm with the keyword columns", {"columns": 3}),
        (PLAIN, {"dt": "1/0"}, "such as 0.25", {"dt": 0.25}),
        ("t,x\n0,1\n2,2\n4,3\n", {"dt": 5}, "leave out the keyword dt", {"dt": None}),
        (PLAIN, {"date_order": "dym"}, "dmy, mdy or ymd", {"date_order": "dmy"}),
        (PLAIN, {"decimal": ";"}, "'.' or ','", {"decimal": "."}),
        (PLAIN, {"sheet": "Data"}, "can be left out", {"sheet": None}),
        (PLAIN + "\nOther\nt,x\n0,4\n1,5\n", {"sheet": 3}, "from 1 to 2", {"sheet": 1}),
        (workbook(SHEETS), {}, "['A', 'B'] with the keyword sheet", {"sheet": "B"}),
        (workbook(SHEETS), {"sheet": "C"}, "one of ['A', 'B']", {"sheet": "B"}),
        (PLAIN, {"encoding": "klingon"}, "like cp1252", {"encoding": "cp1252"}),
        (PLAIN.replace("x", "é"), {"encoding": "ascii"}, "or leave it out", {"encoding": None}),
        (PLAIN.encode("utf-32-be"), {}, "name its encoding", {"encoding": "utf-32-be"}),
        (
            PLAIN.replace("x", "Výše ř").encode("cp1250"),
            {"columns": "Výše ř"},
            "give the keyword encoding",
            {"encoding": "cp1250"},
        ),
    ],
    ids=lambda item: item[:30] if isinstance(item, str) else "",
)
def test_a_keyword_that_is_named_settles_it(read, content, options, advice, then):
    assert advice in said(read, content, **options)
    data = read(content, **options | then)
    assert data.values.tolist() == [1, 2, 3] and not data.warnings


@pytest.mark.parametrize(
    ("text", "advice", "old", "new"),
    [
        (PLAIN.replace("2\n", "2\n1.5,lost\n"), "write NA if it is missing", "lost", "NA"),
        (PLAIN.replace("2\n", "2\nreset\n"), "put # before", "reset", "#reset"),
        (DATED.replace("\n05", "\nreset\n25"), "put # before", "reset", "#reset"),
        (PLAIN + "3,-999\n", "write NA instead", "-999", "NA"),
        (PLAIN + "3,-999\n", "put '# missing: -999' on top", "t,x", "# missing: -999\nt,x"),
        ("t,x\n0,1\n1,2,0\n2,3\n", "Put quotes around", "2,0", '"2,0"'),
        ("t x\n0 1\n1 2 7\n2 3\n", "every row the same fields", " 7", ""),
        ('t,x,y\n0,1,"a\n1,2,b\n2,3,c\n', "Check its quotes", '"a', '"a"'),
        ("t,x\n0,1\n,2\n2,3\n", "Fill it in", "\n,2", "\n1,2"),
        ("t,x\n0,1\n1,2\n1,2\n2,3\n", "Keep one row for each time", "1,2\n1,2", "1,2"),
        ("t,x\n1,2\n0,1\n2,3\n", "sort the rows", "1,2\n0,1", "0,1\n1,2"),
        ("t,x\n0,1\n1,2%\n2,3\n", "in one unit", "%", ""),
        ("t;x\n0;1.0\n1;2,0\n2;3\n", "one mark throughout", ",", "."),
        ("t,x\n0,1\n1,2\n2,3\n3,inf\n", "mark it as missing", "inf", "NA"),
        ("t,x\n43831,1\n43832,2\n43833,3\n", "call the column 'date'", "t,", "date,"),
        ("t,x\n2020.09,1\n2020.1,2\n2020.11,3\n", "call the column 'date'", "t,", "date,"),
        ("date,x\n90000,1\n90001,2\n90002,3\n", "call the column 'time'", "date", "time"),
        ("time (kyr),x\n9,1\n8,2\n7,3\n", "call the column 'age BP'", "time (kyr)", "age BP"),
        ("time (kyr),x\n7,1\n8,2\n9,3\n", "call it 'time'", " (kyr)", ""),
        ("ka BP,x\n-9,1\n-8,2\n-7,3\n", "call the column 'time'", "ka BP", "time"),
        ("ka BP,x\n-7,3\n-8,2\n-9,1\n", "change their sign", "-", ""),
        ("date,x\nJan-05,1\nJan-06,2\nJan-07,3\n", "years in full", "Jan-", "2020-Jan-"),
        (
            "date,x\n2021-10-31 01:00,1\n2021-10-31 02:00,2\n2021-10-31 02:00,3\n",
            "with their offset",
            "00,1\n2021-10-31 02:00,2\n2021-10-31 02:00",
            "00+02,1\n2021-10-31 02:00+02,2\n2021-10-31 02:00+01",
        ),
        (
            "TIME,DV,CMT,MDV\n0,1,1,0\n1,2,1,0\n2,3,1,0\n3,9,2,0\n",
            "rows of only one",
            "3,9,2,0",
            "",
        ),
    ],
)
def test_an_edit_that_is_advised_mends_the_file(read, text, advice, old, new):
    assert advice in said(read, text)
    data = read(text.replace(old, new))
    assert data.values[~np.isnan(data.values)].tolist() == [1, 2, 3] and not data.warnings


def test_a_series_for_each_dose_removes_the_jump(read):
    text = "ID,TIME,AMT,DV,PART\n1,1,0,9,a\n1,2,0,7,a\n1,3,50,.,b\n1,4,0,15,b\n1,5,0,12,b\n"
    assert "series of their own" in read(text).warnings[0]
    moves = as_transitions(read(text, series="PART"))
    assert (moves.y - moves.x).tolist() == [[-2], [-3]] and not moves.warnings


@pytest.mark.parametrize(
    ("text", "options", "flag"),
    [
        ("id,t,x\na,0,1\na,0,2\nb,0,3\nb,1,4\n", {"series": "id"}, "--series"),
        ("t,x\n0,1\n1,2\n1,3\n", {}, "--series"),
        ("t,x\n" + rows("{k},{v}\n{k},{w}"), {"dt": 1}, "--dt"),
        ("t;x\n0;1.5\n1;2,5\n", {"decimal": "."}, "--decimal"),
        ("1 250\n1 300\n1 280\n", {"dt": 1, "decimal": ","}, "--decimal"),
        ("date,x\n13/01/2021,1\n01/14/2021,2\n", {"date_order": "dmy"}, "Give date_order"),
        ("k,x\n3,1\n2,2\n1,3\n", {"dt": 1, "columns": "x"}, "--columns"),
    ],
)
def test_no_remedy_is_offered_that_was_tried_or_would_fail(read, text, options, flag):
    assert flag not in said(read, text, **options)


def test_the_text_of_a_cell_is_not_respelled():
    message = "'see --dt' at line 2 isn't a number. Give --dt 1/12."
    assert respell(message, "config") == "'see --dt' at line 2 isn't a number. Give dt = '1/12'."
