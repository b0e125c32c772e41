"""Made-up numbers in the layouts of real publishers."""

import datetime

LEVELS = [round(10 + 0.37 * ((7 * k) % 11) - 0.05 * k, 2) for k in range(30)]
MONTHS = [(2000 + (k + 6) // 12, (k + 6) % 12 + 1) for k in range(30)]  # from July 2000
DAYS = [datetime.date(2003, 12, 20) + datetime.timedelta(k) for k in range(30)]


def rows(template, count=30, start=0):
    """Lines from a template with k (the row), v (its level), y, m, d (a day) and t (a year)."""
    lines = []
    for k in range(start, count):
        (y, m), day = MONTHS[k], DAYS[k]
        fields = {"k": k, "n": k + 1, "v": LEVELS[k], "w": 2 * LEVELS[k], "y": y, "m": m, "d": day}
        fields |= {"t": y + (m - 0.5) / 12, "doy": day.timetuple().tm_yday, "age": 50 * k + 20}
        lines.append(template.format(**fields) + "\n")
    return "".join(lines)


PROSE = "".join(
    f'# Since 19{50 + k}, the station has taken {k} samples a day, and some "are\n#\n'
    for k in range(25)
)

MAUNA_LOA = (
    PROSE
    + "#  (-99.99 missing data;  -1 no data for #daily means in month)\n#\n"
    + "#            decimal     average   interpolated    trend    #days\n"
    + "#             date                             (season corr)\n"
    + rows("{y}{m:4}{t:12.3f}{v:12.2f}{w:12.2f}{w:12.2f}     -1")
)
MAUNA_LOA_CSV = PROSE + "year,month,decimal date,average,ndays\n" + rows("{y},{m},{t:.4f},{v},-1")
SEA_LEVEL = (
    "HDR Mean sea level, made up\nHDR\n"
    + "".join(f"HDR {k} what column {k} holds, in mm, over 60 days\n" for k in range(1, 45))
    + "HDR* Missing or bad value flag: 99900.000\nHDR Header_End-----------------------\n"
    + rows("   0 {n:4}  {t:.7f}    466462  337277.00 {v:9.2f} {w:9.2f}")
)
_BERKELEY = (
    "%                  Monthly          Annual\n"
    "% Year, Month,  Anomaly, Unc.,   Anomaly, Unc.\n \n"
)
BERKELEY = (
    "% Estimated mean (C): 8.60 +/- 0.05\n%   Jan   Feb   Mar\n%   2.60  3.21  5.29\n%\n"
    + _BERKELEY
    + rows("  {y}{m:6}{v:10.3f}  0.412       NaN    NaN")
    + "\n% The same, from water temperatures\n%\n"
    + _BERKELEY
    + rows("  {y}{m:6}{w:10.3f}  0.412       NaN    NaN")
)
PALEO = (
    "# Made-up core\n#-----------\n# Earliest_Year: 1470\n# Time_Unit: cal yr BP\n"
    "## age_calBP\tage,,,calendar years before present,,,,,N\n# Missing Values: -999\n#\n"
    "depth_m\tage_calBP\td18O\n" + rows("{n}.5\t{age}\t{v}")
)
ICE_CORE = (
    "Made-up ice core, 1999\nPlease cite the 2 papers below.\n\nColumn 1: Depth (m)\n"
    "Column 2: Age (years before present)\n\n"
    "Depth    Age     Dust    Temp\n" + rows("{n:5} {age:6}         {v:8.2f}", 5)
) + rows("{n:5} {age:6} {w:8.2f}{v:8.2f}", start=5)
FRENCH = (
    "This file was made up using the 202301 database.\n"
    "The 1-month bill return is from Nobody and Associates, Inc.\n"
    "Missing data are indicated by -99.99 or -999.\n\n"
    "  Average Value Weighted Returns -- Monthly\n,Lo 30,RF\n"
    + rows("{y}{m:02},{w:8.2f},{v:8.2f}")
    + "\n\n  Average Equal Weighted Returns -- Monthly\n,Lo 30,RF\n"
    + rows("{y}{m:02},{v:8.2f},{w:8.2f}")
    + "\n Annual Factors: January-December \n,Lo 30,RF\n"
    + "  2001,   29.47,    3.12\n  2002,   35.39,    3.56\n\nCopyright 2023 Nobody\n"
)
SHILLER = (
    "Made-up market data,,,,,\nA. N. Author,,,,,\n,,,,Long,\n,S&P,,,Interest,\n"
    ",Comp.,Dividend,Date  ,Rate,Real\nDate,Price,D,Fraction,GS10,Price\n"
    + rows("{y}.{m:02},{w},0.26,{t:.2f},{v},{w}").replace(".10,", ".1,")
    + ",Dec price is Dec 1st close,,,Dec GS10 is Dec 1st value,\n"
)
TRACKMATE = (
    "LABEL,ID,TRACK_ID,POSITION_X,POSITION_T,FRAME\nLabel,Spot ID,Track ID,X,T,Frame\n"
    "Label,Spot ID,Track ID,X,T,Frame\n,,,(micron),(sec),\n" + rows("ID{k},{k},0,{v},{k}.0,{k}")
)
NONMEM = """C,ID,TIME,AMT,DV,EVID,MDV,WT
.,1,0,100,.,1,1,70
.,1,0,.,0.5,0,0,70
C,1,1,.,99,0,0,70
.,1,2,.,9.1,0,0,70
.,1,3,.,0,0,1,70
.,1,4,.,7.4,0,0,70
.,2,0,.,0.7,0,0,61
.,2,0,100,.,1,1,61
.,2,1,.,0,2,1,61
.,2,2,.,8.8,0,0,61
.,2,5,.,6.0,0,0,61
"""
