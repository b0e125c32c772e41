"""Files as publishers lay them out: each is read rightly, and says what was skipped."""

import datetime

import numpy as np
import publishers as made
import pytest
from publishers import DAYS, LEVELS, MONTHS, rows
from reading import SAMPLES, read_in, rewritten, workbook

from jaxcis import read_data
from jaxcis._data.observations import as_transitions


def years(dates):
    return 2000 + (np.array(dates, "M8[s]") - np.datetime64("2000")).astype(float) / 31_557_600


STEPS = np.arange(30.0)
DAILY, MONTHLY = years(DAYS), years([f"{y}-{m:02}" for y, m in MONTHS])
MIDDLES = np.array([y + (m - 0.5) / 12 for y, m in MONTHS])
HOURLY = years(np.datetime64("2021-02-14T00") + np.arange(30))
WAVE = [10, 10, 10.09, 9.99, 9.72, 9.64, 9.42, 9.55, 10.04, 9.89, 9.72, 9.93]
YEAR_2020 = years(np.datetime64("2020-01") + np.arange(12))


@pytest.fixture
def read(tmp_path):
    return read_in(tmp_path)


def observed(data):
    seen = ~np.isnan(data.values)
    return data.times[seen], data.values[seen]


def hours(template):
    """Thirty hourly rows from a template with a (the start), b (the end) and v."""
    starts = [datetime.datetime(2021, 2, 14) + datetime.timedelta(hours=k) for k in range(31)]
    spans = zip(starts, starts[1:], LEVELS, strict=False)
    return "".join(template.format(a=a, b=b, v=v) + "\n" for a, b, v in spans)


@pytest.mark.parametrize(
    ("name", "options", "times", "ends", "said"),
    [
        ("comment_prose.txt", {}, 2001 + STEPS[:12] / 12, (10, 9.93), "Skipped 2 lines above"),
        (
            "short_rows.txt",
            {"time": "age", "columns": "temp"},
            30 + 10 * STEPS[:12],
            (10, 9.93),
            "2 short rows",
        ),
        ("r_write_table.txt", {}, STEPS[:12] / 2, (10, 9.93), "row name"),
        ("two_tables.csv", {"dt": "1/12"}, 2020 + STEPS[:12] / 12, (0.317, 0.289), "table 1 of 2"),
        ("footnote_in_column.csv", {"columns": "rate"}, YEAR_2020, (3.08, 2.95), "provisional"),
        (
            "year_day.txt",
            {"columns": "volume"},
            years(np.datetime64("2001-01-01") + np.arange(12)),
            (20.11, 21.15),
            "Year + day",
        ),
        (
            "rounded_times.txt",
            {"time": 2, "dt": 0.007},
            99.97 + 0.007 * STEPS[:14],
            (0, 0.229),
            "coarser than the step",
        ),
        ("interval_times.csv", {"time": 1}, HOURLY[:12], (40, 37), "start of its interval"),
        ("age_bp.csv", {"time": "age_yr_BP"}, 100 * STEPS[:10] - 900, (1, 10), "run backwards"),
    ],
)
def test_samples(name, options, times, ends, said):
    data = read_data(SAMPLES / name, **options)
    found, values = observed(data)
    np.testing.assert_allclose(found, times, rtol=0, atol=4e-4 if "prose" in name else 1e-9)
    assert (values[0], values[-1]) == ends and said in data.summary()
    assert "newest first" not in data.summary()


@pytest.mark.parametrize("name", ["Close AAA", "aaa close", "Close_AAA", 2])
def test_a_ticker_is_chosen_by_both_its_names(name):
    data = read_data(SAMPLES / "two_tickers.csv", time="Date", columns=name)
    assert data.values.tolist() == WAVE and data.columns == ("Close AAA",)


@pytest.mark.parametrize("names", ["POSITION_T TRACK_ID POSITION_X", "T Track_ID (um)"])
def test_names_come_from_every_header_row(names):
    time, series, columns = names.split()
    data = read_data(SAMPLES / "four_headers.csv", time=time, series=series, columns=columns)
    assert data.values.tolist() == WAVE and data.series.tolist() == ["0"] * 6 + ["1"] * 6


def test_doses_are_no_observations():
    data = read_data(SAMPLES / "dose_rows.csv", series="ID", columns="DV")
    moves = as_transitions(data)
    # The maximum likelihood estimates of Brownian motion.
    change = (moves.y - moves.x)[:, 0]
    mu = change.sum() / moves.dt.sum()
    sigma = np.sqrt(np.mean((change - mu * moves.dt) ** 2 / moves.dt))
    assert (mu, sigma) == pytest.approx((-0.79, 0.269), abs=0.002)
    assert "Skipped 2 rows with MDV or EVID" in data.summary() and not data.warnings


def test_absent_weekends_keep_the_calendar_and_are_mentioned(read):
    data = read_data(SAMPLES / "weekdays.csv")
    assert set(np.round(np.diff(data.times) * 365.25)) == {1, 3} and not data.warnings
    assert "Weekends are absent" in data.summary()
    assert "Weekends" not in read_data(SAMPLES / "weekdays.csv", dt="1/252").summary()
    assert "Weekends" not in read(rows("{d},{v}")).summary() + read_data("treasury").summary()


PLAIN = "t,x\n" + rows("{k},{v}")
# The text, the keywords and the times. The values are always LEVELS.
LAYOUTS = {
    "mauna loa": (made.MAUNA_LOA, {"columns": "average"}, MONTHLY),
    "mauna loa by name": (made.MAUNA_LOA, {"time": "decimal date", "columns": 4}, MIDDLES),
    "mauna loa csv": (made.MAUNA_LOA_CSV, {"columns": "average"}, MONTHLY),
    "sea level": (made.SEA_LEVEL, {"time": 3, "columns": 6}, MIDDLES),
    "berkeley": (made.BERKELEY, {"columns": "Monthly Anomaly"}, MONTHLY),
    "french": (made.FRENCH, {"columns": "RF"}, MONTHLY),
    "french, second table": (made.FRENCH, {"columns": "Lo 30", "sheet": 2}, MONTHLY),
    "french with spaces": (
        made.FRENCH.replace(" 30", "").replace(",", " "),
        {"columns": "RF"},
        MONTHLY,
    ),
    "french daily": (
        "Made up\n\n,RF\n" + rows("{d:%Y%m%d},{v:8}") + "\nCopyright 2023\n",
        {},
        DAILY,
    ),
    "years before months": (
        ",x\n1998,1\n1999,2\n\nMonthly\n,x\n" + rows("{y}{m:02},{v}"),
        {},
        MONTHLY,
    ),
    "shiller": (made.SHILLER, {"columns": "Long Interest Rate"}, MONTHLY),
    "months under any name": (rows("{y}.{m:02}0 {v}"), {}, MONTHLY),
    "months saved as floats": ("period,x\n" + rows("{y}{m:02}.0,{v}"), {}, MONTHLY),
    "trackmate": (made.TRACKMATE, {"columns": "POSITION_X"}, STEPS),
    "one ticker": (
        "Price,Close,Open\nTicker,AAA,AAA\nDate,,\n" + rows("{d},{v},{w}"),
        {"columns": "Close"},
        DAILY,
    ),
    "piomas": ("Yr  #day  Vol\n" + rows("{d.year} {doy:3} {v:7.3f}"), {}, DAILY),
    "day of year": ("YEAR,DOY,T2M\n" + rows("{d.year},{doy},{v}"), {}, DAILY),
    "day of year, no header": (rows("{d.year} {doy} {v}"), {}, DAILY),
    "day of year in one cell": ("date,x\n" + rows("{d:%Y-%j},{v}"), {}, DAILY),
    "day of year as a number": (rows("{d:%Y%j},{v}"), {}, DAILY),
    "calendar with no header": (rows("{d.year} {d.month} {d.day} {v}"), {}, DAILY),
    "degree days": ("year,month,dd\n" + rows("{y},{m},{v}"), {}, MONTHLY),
    "rainfall": ("year,day,mm\n" + rows("{d.year},{doy},{v}"), {}, DAILY),
    "buoy": (
        "#YY  MM DD hh mm WSPD\n#yr  mo dy hr mn  m/s\n" + hours("{a:%Y %m %d %H %M} {v}"),
        {},
        HOURLY,
    ),
    "date and hour": ("Date,Hour,Price\n" + hours("{a:%Y-%m-%d},{a.hour},{v}"), {}, HOURLY),
    "one name for date and time": ("time x\n" + hours("{a:%Y-%m-%d %H:%M} {v}"), {}, HOURLY),
    "entso-e": (
        '"MTU (UTC)","Area","Price"\n'
        + hours('"{a:%d/%m/%Y %H:%M:%S} - {b:%d/%m/%Y %H:%M:%S}","BZN|AA","{v}"'),
        {},
        HOURLY,
    ),
    "iso intervals": (hours("{a:%Y-%m-%dT%H:%MZ}/{b:%Y-%m-%dT%H:%MZ},{v}"), {}, HOURLY),
    "interval that ends in a time": (hours("{a:%d.%m.%Y %H:%M}-{b:%H:%M};{v}"), {}, HOURLY),
    "date and interval": (
        "Day;Slot;x\n" + hours("{a:%d.%m.%Y};{a:%H:%M} - {b:%H:%M};{v}"),
        {},
        HOURLY,
    ),
    "date and hours": ("Date;Hours;x\n" + hours("{a:%d-%m-%Y};{a:%H} - {b:%H};{v}"), {}, HOURLY),
    "ranges of numbers": ("time,x\n" + rows("{k}-{n},{v}"), {}, STEPS),
    "durations": ("time,x\n" + rows("{k}:30,{v}"), {}, STEPS + 0.5),
    "r with commas": ('"t","x"\n' + rows('"{n}",{k},{v}'), {}, STEPS),
    "r write.csv": ('"","t","x"\n' + rows('"{n}",{k},{v}'), {}, STEPS),
    "r subset": ('"t" "x"\n' + rows('"{age}" {k} {v}'), {}, STEPS),
    "r unquoted": ("t\tx\n" + rows("{n}\t{k}\t{v}"), {}, STEPS),
    "r with times": ('"time" "x"\n' + hours('"r{a:%d%H}" {a:%Y-%m-%d %H:%M:%S} {v}'), {}, HOURLY),
    "r with dates as names": ('"x"\n' + rows('"{d}" {v}'), {}, DAILY),
    "names with units": (
        "# time (s) height (m)\n" + rows("{k} {v}"),
        {"columns": "height (m)"},
        STEPS,
    ),
    "names of two words": ("time  sea level\n" + rows("{k} {v}"), {"columns": "sea level"}, STEPS),
    "a rule under the header": ("t   x\n--- ---\n" + rows("{k} {v}"), {"columns": "x"}, STEPS),
    "plain prose": ('A "made-up record\nof 30 days in 2003\n' + rows("{k} {v}"), {}, STEPS),
    "prose with commas": ("# Levels, by day\n" + rows("{k},{v}"), {}, STEPS),
    "many details": (rows("Setting {k},{w}") * 2 + PLAIN, {}, STEPS),
    "comments among rows": (PLAIN.replace("\n7,", "\n# reset, 7 am\n#6.5,1\n7,"), {}, STEPS),
    "a comment after a row": (rows("{k} {v}").replace("\n7 ", " # checked\n7 "), {}, STEPS),
    "a header on each page": (PLAIN.replace("\n9,", "\n\nt,x\n9,"), {}, STEPS),
    "notes with numbers": (rows("{k} {v}") + "\n1 Provisional since 2020\nSee page 3\n", {}, STEPS),
    "row names like comments": ("name,t,x\n" + rows("#{n},{k},{v}"), {}, STEPS),
    "a wider table after": (PLAIN + "\nt,low,high\n0,1,2\n10,3,4\n", {}, STEPS),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    text, options, times = LAYOUTS[layout]
    data = read(text, **options)
    np.testing.assert_allclose(data.times, times, rtol=0, atol=5e-4 if times is MIDDLES else 1e-9)
    assert data.values.tolist() == LEVELS
    assert all("table" in warning or "below" in warning for warning in data.warnings)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (made.PALEO, {"columns": "d18O"}),
        (made.ICE_CORE, {"time": "Age", "columns": "Temp"}),
        *(
            (f"{name},x\n" + rows("{age},{v}"), {})
            for name in ("Age (ka)", "yrBP", "cal yr B.P.", "age_b2k", "Years ago", "Age [kyr]")
        ),
    ],
)
def test_ages_run_backwards(read, text, options):
    data = read(text, **options)
    assert data.times.tolist() == (-20 - 50 * STEPS)[::-1].tolist() and not data.warnings
    assert data.values.tolist() == LEVELS[::-1]


@pytest.mark.parametrize("name", ["age", "age (days)", "Year AD"])
def test_the_ages_of_the_living_run_forwards(read, name):
    data = read(f"{name},BP\n" + rows("{k},{v}"), time=1)
    assert data.times.tolist() == STEPS.tolist() and not data.warnings


def test_a_gap_in_aligned_columns_stays_in_its_column(read):
    dust = read(made.ICE_CORE, time="Age", columns="Dust").values[::-1]
    assert np.isnan(dust[:5]).all() and dust[5] == 2 * LEVELS[5]
    unaligned = read("t a b\n0 1 5\n1 6\n2 3 7\n3 4 8\n", columns="b")
    assert "line 3" in unaligned.warnings[0]


@pytest.mark.parametrize(
    ("text", "code", "options"),
    [
        (made.MAUNA_LOA, "-99.99", {"columns": "average"}),
        (made.SEA_LEVEL, "99900.000", {"time": 3, "columns": 6}),
        (made.FRENCH, "-999", {"columns": "RF"}),
    ],
)
def test_a_code_that_the_file_declares_is_missing(read, text, code, options):
    data = read(text.replace(f" {LEVELS[3]}", f" {code}", 1), **options)
    assert np.flatnonzero(np.isnan(data.values)).tolist() == [3]
    assert "as the file declares: 1 cell" in data.summary()


EVENTS = "1,0,100,0\n1,0,0,0.5\n1,2,.,9.1\n1,4,0,7.4\n2,0,0,0.7\n2,0,100,.\n2,2,0,8.8\n2,5,0,6\n"


@pytest.mark.parametrize(
    "text",
    [
        made.NONMEM,
        "ID,TIME,AMT,DV\n" + EVENTS,
        "#ID TIME AMT DV\n" + EVENTS.replace(",", " "),
        "id,time,amt,dv\nC1,0,0,55\n" + EVENTS.replace("\n2,0,0", "\nC lost,,,\nC,2,0,0,1\n2,0,0"),
        "TABLE NO.  1\n ID TIME AMT DV\n"
        + EVENTS.replace(",", "  ").replace(
            "\n2  0  0", "\nTABLE NO.  1\n ID TIME AMT DV\n2  0  0"
        ),
    ],
)
def test_event_records(read, text):
    data = read(text)
    assert data.values.tolist() == [0.5, 9.1, 7.4, 0.7, 8.8, 6]
    assert data.times.tolist() == [0, 2, 4, 0, 2, 5] and data.series.tolist() == list("111222")
    assert "other than 0" in data.summary() and "between observations" in data.warnings[0]


def test_names_from_pharmacology_alone_drop_no_row(read):
    assert read("date,AMT,MDV\n" + rows("{d},{v},{w}"), columns="AMT").values.tolist() == LEVELS
    assert read("id,time,amt\n" + rows("A,{k},{k}")).values.tolist() == STEPS.tolist()


@pytest.mark.parametrize("stray", ["sensor offline", "ERROR,ERROR", "\nlost,signal", "7.5,?!"])
@pytest.mark.parametrize("at", [1, 2, 15, 29])
@pytest.mark.parametrize("template", ["{k},{v}", "{d},{v}"])
def test_a_damaged_row_never_cuts_a_table(read, stray, at, template):
    text = "time,x\n" + rows(template, at) + stray + "\n" + rows(template, start=at)
    with pytest.raises(ValueError, match=f"line {at + 2 + stray.count(chr(10))}"):
        read(text)


def test_a_row_is_never_dropped_in_silence(read):
    rng = np.random.default_rng(0)
    strays = ["oops", "a,b", "# note", "", "\nTitle\nt,x", "t,x", "Total,5", "3,4,5", ",,note"]
    outcomes = []
    for _ in range(400):
        lines = ["t,x", *rows("{k},{v}", 12).split()[:: rng.choice([1, -1])]]
        for _ in range(2):
            lines.insert(rng.integers(len(lines) + 1), rng.choice(strays))
        try:
            data = read("\n".join(lines).replace(",", rng.choice([",", " ", "\t"])), columns=2)
        except ValueError:
            continue
        outcomes.append(data.values[~np.isnan(data.values)].tolist() == LEVELS[:12])
        assert outcomes[-1] or data.warnings, lines
    assert sum(outcomes) > 50


def test_a_space_in_each_number_is_not_taken_for_a_further_column(read):
    with pytest.raises(ValueError, match="Line 2 has 3 fields"):
        read("year value\n2000 1 234\n2001 1 250\n2002 1 300\n", columns=2)


def test_rows_that_look_like_more_of_the_header_get_a_warning(read):
    text = "id,t,n\nA,0,5\nA,1,6\n" + rows("7,{k},{n}")
    assert "Line 2" in read(text, series=1, columns=3).warnings[0]


def test_local_times_are_mentioned(read):
    assert "CEST is an hour out" in read("MTU (CET/CEST),x\n" + hours("{a},{v}")).summary()


def test_blocks_are_the_series_of_a_panel(read):
    text = "id t x\n" + rows("A {k} {v}", 9) + "\n# The next subject\n" + rows("B {k} {v}", 9)
    assert len(read(text, series="id").times) == 18
    assert "table 1 of 2" in read(text).warnings[0]


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("t,x\n0,1\n1,2\n1,2\n2,3\n3,4\n", 1),
        ("t,x\n" + rows("{k},{v}\n{k},{w}"), 1),
        ("date,x\n" + rows("{y}-{m:02},{v}\n{y}-{m:02},{w}"), 1 / 12),
    ],
)
def test_a_step_does_not_excuse_a_repeated_row(read, text, step):
    with pytest.raises(ValueError, match="Repeated time"):
        read(text, dt=step)


def test_timestamps_may_be_rounded_to_the_second(read):
    text = "".join(f"2021-02-14 09:00:{k // 4:02},{v}\n" for k, v in enumerate(LEVELS))
    data = read(text, dt=0.25)
    assert data.values.tolist() == LEVELS and not data.warnings


@pytest.mark.parametrize(
    ("encoding", "header", "template"),
    [
        ("gbk", "日期,价格", "{d.year}年{d.month}月{d.day}日,{v}"),
        ("big5", "日期,價格", "{d.year}年{d.month}月{d.day}日,{v}"),
        ("cp932", "日付,終値", "{d.year}年{d.month}月{d.day}日,{v}"),
        ("cp949", "날짜,가격", "{d.year}년 {d.month}월 {d.day}일,{v}"),
        ("cp1251", "Дата;Цена", "{d:%d.%m.%Y};{v}"),
        ("cp1251", "День;Курс доллара", "{d:%d.%m.%Y};{v}"),
        ("cp1252", "Date;Température été", "{d:%d/%m/%Y};{v}"),
        ("cp1252", "Datum;Größe in °C", "{d:%d.%m.%Y};{v}"),
    ],
)
def test_code_pages(read, encoding, header, template):
    data = read((header + "\n" + rows(template)).encode(encoding))
    assert data.columns == (header.replace(";", ",").split(",")[1],)
    np.testing.assert_allclose(data.times, DAILY, rtol=1e-14)


def day_numbers(header, epoch):
    return [[header, "x"], *(((d - epoch).days, v) for d, v in zip(DAYS, LEVELS, strict=True))]


def test_workbook_dates(read):
    windows, mac = datetime.date(1899, 12, 30), datetime.date(1904, 1, 1)
    dated = workbook({"A": day_numbers("day", windows)}, "mm-dd-yy", "A")
    usual = r"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    for book in (
        workbook({"A": day_numbers("date", mac)}, epoch=datetime.datetime(1904, 1, 1)),
        rewritten(dated, 'numFmtId="14"', 'numFmtId="31"'),
        rewritten(dated, 'numFmtId="14"', 'numFmtId="57"'),
        rewritten(dated, usual, r"http://purl.oclc.org/ooxml/\1/"),
    ):
        np.testing.assert_allclose(read(book).times, DAILY, rtol=1e-14)


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm", "[h]:mm:ss", "h:mm AM/PM"])
def test_workbook_durations_are_hours(read, form):
    cells = [["elapsed", "x"], *((1.5 * k / 24, v) for k, v in enumerate(LEVELS))]
    data = read(workbook({"A": cells}, form, "A"))
    np.testing.assert_allclose(data.times, 1.5 * STEPS)
    assert "in hours" in data.summary()


def test_a_workbook_with_stacked_headers_and_a_footnote(read):
    def cell(text):
        return float(text) if text[:1].isdigit() else text or None

    cells = [list(map(cell, line.split(","))) for line in made.SHILLER.splitlines()]
    data = read(workbook({"Data": cells}), columns="GS10")
    np.testing.assert_allclose(data.times, MONTHLY, rtol=1e-14)
    assert data.values.tolist() == LEVELS and "from row 37" in data.summary()
