"""One synthetic table of tenure, in layouts like those of statistical offices' downloads."""

import ast
import re

import numpy as np
import pytest

import smallarea as sa

pytestmark = pytest.mark.filterwarnings("ignore::smallarea.SmallAreaWarning")
NAMES = ["Ash", "Box", "Elm", "Fir", "Oak", "Yew"]
COUNTS = np.random.default_rng(5).integers(150, 4000, (6, 3))
KINDS = ["Owned", "Rented", "Other"]
WIDE = [
    (i, name, *row, sum(row))
    for i, (name, row) in enumerate(zip(NAMES, COUNTS.tolist(), strict=True))
]
LONG = [(i, n, k, kind, row[k]) for i, n, *row in WIDE for k, kind in enumerate([*KINDS, "Total"])]
ALL = COUNTS.sum(axis=0).tolist()


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part))


def coded_columns_with_parents():
    """Like INSEE's: larger areas' codes beside the commune's, and weighted counts."""
    rows = (f"0100{i};84;0{1 + i // 3};{n};{t}.0;{a}.0;{b}.0;{c}.0" for i, n, a, b, c, t in WIDE)
    return lines("CODGEO;REG;DEP;LIBGEO;P21_RP;P21_RP_PROP;P21_RP_LOC;P21_RP_GRAT", rows), {}


def codes_and_labels_for_every_dimension():
    """Like Stats NZ's data explorer."""
    top = "STRUCTURE,STRUCTURE_ID,ACTION,CEN_YEAR,Census year,CEN_GEO,Area,"
    top += "CEN_TEN,Tenure of household,OBS_VALUE,Observation value,OBS_STATUS"
    rows = (
        f"DATAFLOW,X:HOU(1.0),I,2023,2023,10010{i},{n},00{k},{kind},{v},,{'p' * (v % 5 == 0)}"
        for i, n, k, kind, v in LONG
    )
    return lines(top, rows), {}


def titles_units_and_a_rule():
    """Like Destatis's GENESIS."""
    top = ["Tabelle: 31231-01", "Wohnungen nach Nutzung;;;;;", "Stichtag: 15.05.2022;;;;;"]
    top += [";;Nutzung;;;", ";;Insgesamt;Eigentum;Miete;Sonstige", ";;Anzahl;Anzahl;Anzahl;Anzahl"]
    nation = f"DG;Land;{sum(ALL)};{ALL[0]};{ALL[1]};{ALL[2]}"
    rows = (f"0100{i};  {n};{t};{a};{b};{c}" for i, n, a, b, c, t in WIDE)
    return lines(top, nation, rows, "__________", "Erfundene Zahlen.", "Stand: 01.02.2024"), {}


def keys_with_an_id_and_a_period():
    """Like CBS's StatLine."""
    rows = (f'{4 * i + k};"A02{k}";"GM000{i}  ";"2022JJ00";"   {v}"' for i, _, k, _, v in LONG)
    return lines('"ID";"Eigendom";"RegioS";"Perioden";"Woningen_1"', rows), {}


def code_and_name_in_one_cell():
    """Like the PxWeb tables of Statistics Sweden."""
    rows = (f'"011{i} {n}","{kind}",{v}' for i, n, k, kind, v in LONG if k < 3)
    return lines(
        '"Dwellings by region, tenure and year"', "", '"region","form of tenure","2023"', rows
    ), {}


def a_further_dimension_with_its_total():
    """Like the CSO's PxStat."""
    top = "STATISTIC,Statistic Label,TLIST(A1),CensusYear,C01,County,"
    top += "C02,Sex,C03,Nature of occupancy,UNIT,VALUE"
    sexes = [("-", "Both sexes", 1, 0), ("1", "Male", 0, 1), ("2", "Female", 1, -1)]
    rows = (
        f"F20,Households,2022,2022,IE0{i},{n},{s},{sex},{k},{kind},Number,{a * v + b * (v // 3)}"
        for i, n, k, kind, v in LONG
        for s, sex, a, b in sexes
    )
    return lines(top, rows), {"rename": {"Nature of occupancy": "tenure"}}


def the_nation_first_with_grouped_thousands():
    """Like INE's in Spain."""
    nation = [
        ("Total Nacional", kind, v)
        for kind, v in zip([*KINDS, "Total"], [*ALL, sum(ALL)], strict=True)
    ]
    cells = nation + [(f"0400{i} {n}", kind, v) for i, n, _, kind, v in LONG]
    rows = (f"{area};{kind};2021;{v:,}".replace(",", ".") for area, kind, v in cells)
    return lines("Municipios;Régimen de tenencia;Periodo;Total", rows), {"decimal": ","}


def flagged_figures_under_packed_keys():
    """Like Eurostat's bulk files."""
    rows = (
        f"A,{kind.upper()},NR,XA1{i}\t{v} {'ep'[k % 2] * (i == 2)}" for i, _, k, kind, v in LONG
    )
    return lines("freq,tenure,unit,geo\\TIME_PERIOD\t2021 ", rows), {}


def levels_in_one_column():
    """Like INEGI's, in which a municipality's total is its locality 0000."""
    rows = []
    for m in (0, 1):
        a, b, c = COUNTS[3 * m : 3 * m + 3].sum(axis=0)
        rows += [f"01,Estado,00{m + 1},Mun {m},0000,Total del Municipio,{a + b + c},{a},{b},{c}"]
        rows += [
            f"01,Estado,00{m + 1},Mun {m},000{i + 1},{n},{t},{a},{b},{c}"
            for i, n, a, b, c, t in WIDE[3 * m : 3 * m + 3]
        ]
    return lines("ENTIDAD,NOM_ENT,MUN,NOM_MUN,LOC,NOM_LOC,VIVTOT,VIV_P,VIV_R,VIV_O", rows), {}


def a_level_column_and_a_count_with_its_share():
    """Like Statistics Finland's or e-Stat's, with several levels in blocks."""
    halves = [COUNTS[:3].sum(axis=0), COUNTS[3:].sum(axis=0)]
    areas = [
        ("1", "R9", "Land", ALL),
        *(("2", f"R{m + 7}", f"Part {m}", h) for m, h in enumerate(halves)),
    ]
    areas += [("3", f"R{i}", n, row[:3]) for i, n, *row in WIDE]
    rows = (
        f"{code},{name},{level}," + ",".join(f"{v},{100 * v / sum(row):.1f}" for v in row)
        for level, code, name, row in areas
    )
    return lines("Area code,Area name,Level,Owned,%,Rented,%,Other,%", rows), {}


LAYOUTS = [
    coded_columns_with_parents,
    codes_and_labels_for_every_dimension,
    titles_units_and_a_rule,
    keys_with_an_id_and_a_period,
    code_and_name_in_one_cell,
    a_further_dimension_with_its_total,
    the_nation_first_with_grouped_thousands,
    flagged_figures_under_packed_keys,
    levels_in_one_column,
    a_level_column_and_a_count_with_its_share,
]


def tenure(tmp_path, text, decimal=None, **options):
    (tmp_path / "t.csv").write_text(text + "\n", encoding="utf-8")
    table = sa.Table(sa.File(tmp_path / "t.csv", decimal=decimal), **options)
    return sa.Constraints({"tenure": table}).frame("tenure").iloc[:, 1:]


def assert_is_the_table(frame):
    assert sorted(frame.to_numpy().T.tolist()) == sorted(COUNTS.T.tolist())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_counts(tmp_path, layout):
    text, options = layout()
    assert_is_the_table(tenure(tmp_path, text, **options))


def test_headings_that_grow_step_by_step_above_a_key_of_symbols(tmp_path):
    top = ["Table 9", "Code;Place;Year x Tenure", "Code;Place;2022", "Code;Place;Total;A;B;C"]
    rows = (f"770{i};{n};{t};{a};{b};{c}" for i, n, a, b, c, t in WIDE)
    key = ["", "Symbol;Meaning;;;;", "F;Too few to publish;;;;"]
    assert_is_the_table(tenure(tmp_path, lines(top, rows, key)))


def test_headings_may_be_repeated_among_the_rows_and_after_each_figure(tmp_path):
    top = "Code,Owned,Flag,Rented,Flag,Other,Flag"
    rows = [f"Z{i},{a},,{b},{'r' * (i == 1)},{c}," for i, _, a, b, c, _ in WIDE]
    assert_is_the_table(tenure(tmp_path, lines(top, rows[:3], top, rows[3:])))


def test_districts_are_the_areas_though_their_regions_come_first(tmp_path):
    rows = (f"N{i // 2},North {i // 2},D{i},{n},{a},{b},{c}" for i, n, a, b, c, _ in WIDE)
    assert_is_the_table(tenure(tmp_path, lines("Upper code,Upper,Lower code,Lower,A,B,C", rows)))


def test_labels_that_start_with_digits_are_categories(tmp_path):
    rows = (f"Z{i},{n},{k},{k} rooms,{v}" for i, n, k, _, v in LONG if k < 3)
    frame = tenure(tmp_path, lines("Code,Name,Size code,Size,Homes", rows))
    assert list(frame) == ["0 rooms", "1 rooms", "2 rooms"]
    assert_is_the_table(frame)


@pytest.mark.parametrize(
    ("top", "row", "option"),
    [
        ("area,tenure,year,count", "Z{0},{1},2011,5\nZ{0},{1},2021,{2}", "where"),
        ("area,tenure,y2021,y2011", "Z{0},{1},{2},{2}1", "rename"),
        ("area,class,sex,count", "Z{0},{1},Total,{2}\nZ{0},{1},Men,7", "rename"),
    ],
)
def test_the_option_that_a_refusal_proposes_gives_the_table(tmp_path, top, row, option):
    text = lines(top, (row.format(i, kind, v) for i, _, k, kind, v in LONG if k < 3))
    with pytest.raises(sa.InputError) as error:
        tenure(tmp_path, text)
    proposed = ast.literal_eval(re.search(rf"{option}=(\{{.*?\}})", str(error.value))[1])
    assert_is_the_table(tenure(tmp_path, text, **{option: proposed}))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["4.5 p", "7", ": c", "1200(r)"], [4.5, 7, -1, 1200]),
        (["4", "##", "S", "9*"], [4, -1, -1, 9]),
        (["1", "2", "3a", "3b"], None),
        (["0", "1 car", "2 car", "0"], None),
        (["1 A", "2 B", "3 C", "4 D"], None),
        (["900", "5 k", "6 k", "800"], None),
    ],
)
def test_flags_and_symbols_leave_numbers_but_labels_stay(tmp_path, cells, expected):
    rows = (f"Z{at},{cell},{at}" for at, cell in enumerate(cells))
    (tmp_path / "t.csv").write_text(lines("code,x,n", rows, "", "S Suppressed to protect people"))
    assert sa.read(tmp_path / "t.csv")["x"].fillna(-1).tolist() == (expected or cells)


def test_a_unit_alone_in_its_row_is_a_heading(tmp_path):
    (tmp_path / "t.csv").write_text(
        'Age,North,South\n,Number,\nYoung,4,5\nOld,6,7\n\n1,"A made-up note."\n'
    )
    assert sa.read(tmp_path / "t.csv").iloc[:, 1].tolist() == [4, 6]


def test_a_count_and_a_rate_are_never_taken_for_categories(tmp_path):
    text = lines("Code,Item,Homes,Rate", (f"Z{i},{x},{v},{v / 70:.1f}" for i, _, _, x, v in LONG))
    with pytest.raises(sa.InputError, match="rename={'Item': 'tenure', 'Homes': 'count'}"):
        tenure(tmp_path, text)
    assert_is_the_table(tenure(tmp_path, text, rename={"Item": "tenure", "Homes": "count"}))


def test_a_regions_own_row_may_have_no_district(tmp_path):
    rows = [f"R{i // 3},{n},{a},{b},{c}" for i, n, a, b, c, _ in WIDE]
    north, south = (",".join(map(str, half.sum(axis=0))) for half in np.split(COUNTS, 2))
    text = lines("Region,District,A,B,C", f"R0,,{north}", rows[:3], f"R1,,{south}", rows[3:])
    assert_is_the_table(tenure(tmp_path, text))


def test_codes_after_the_counts_are_not_counts(tmp_path):
    rows = (f"{n},{t},{a},{b},{c},36,{101 + 2 * i}" for i, n, a, b, c, t in WIDE)
    assert_is_the_table(tenure(tmp_path, lines("NAME,V1,V2,V3,V4,state,county", rows)))


def test_categories_that_are_numbers_need_no_heading(tmp_path):
    rows = (f"Z{i},{k},{v}" for i, _, k, _, v in LONG if k < 3)
    assert_is_the_table(tenure(tmp_path, lines("area,class,people", rows)))


def test_row_numbers_are_not_the_areas_of_a_long_table(tmp_path):
    text, _ = keys_with_an_id_and_a_period()
    assert_is_the_table(tenure(tmp_path, text, rename={"Eigendom": "tenure"}))


def counties(top, row="{s},{c},{a},{b},{x}"):
    """Two states, each with the counties 001, 003 and 005."""
    cells = ({"s": f"0{4 + i // 3}", "c": f"00{1 + i % 3 * 2}", "row": r} for i, _, *r in WIDE)
    return lines(
        top, (row.format(**at, **dict(zip("abx", at["row"][:3], strict=True))) for at in cells)
    )


COUNTIES = ["04001", "04003", "04005", "05001", "05003", "05005"]


@pytest.mark.parametrize(
    "text",
    [
        counties("state,county,A,B,C"),
        counties("A,B,C,state,county", "{a},{b},{x},{s},{c}"),
        counties("State code,State,County code,A,B,C", "{s},S{s},{c},{a},{b},{x}"),
        counties("state,county,tenure,count", "{s},{c},A,{a}\n{s},{c},B,{b}\n{s},{c},C,{x}"),
        counties("state,county,A,B,C") + "\n05,Total," + ",".join(map(str, COUNTS[3:].sum(0))),
    ],
)
def test_codes_that_repeat_within_parents_are_joined_to_them(tmp_path, text):
    assert_is_the_table(tenure(tmp_path, text))
    assert sa.Constraints({"tenure": tmp_path / "t.csv"}).areas.labels.tolist() == COUNTIES


@pytest.mark.parametrize("known", [COUNTIES, [f"{c[1]}/{c[-1]}" for c in COUNTIES]])
def test_joined_codes_are_written_as_the_other_tables_write_them(known):
    parts = {"state": [4, 4, 4, 5, 5, 5], "county": [1, 3, 5] * 2}
    later = parts | dict(zip(KINDS, COUNTS.T, strict=True))
    first = {"area": known[::-1], "all": COUNTS.sum(axis=1)[::-1]}
    frame = sa.Constraints({"first": first, "tenure": later}).frame("tenure")
    assert frame["Owned"].tolist() == COUNTS[::-1, 0].tolist()


@pytest.mark.parametrize(
    "text",
    [
        counties("ENT,MUN,A,B,C"),
        counties("ENT,MUN,A,B,C").replace(",00", ","),
        counties("ENT,MUN,tenure,count", "{s},{c},A,{a}\n{s},{c},B,{b}\n{s},{c},C,{x}"),
    ],
)
def test_codes_under_unknown_headings_are_joined_as_the_refusal_proposes(tmp_path, text):
    with pytest.raises(sa.InputError, match=re.escape("area=['ENT', 'MUN']")):
        tenure(tmp_path, text)
    assert_is_the_table(tenure(tmp_path, text, area=["ENT", "MUN"]))


def test_a_second_place_may_be_the_category(tmp_path):
    rows = (f"Z{i},{kind},{v}" for i, _, k, kind, v in LONG if k < 3)
    assert_is_the_table(
        tenure(tmp_path, lines("Home ward,Work region,People,Flag", (f"{r},x" for r in rows)))
    )
