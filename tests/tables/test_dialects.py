import gzip

import numpy as np
import pytest

from vid2dae.errors import InputError


@pytest.mark.parametrize(
    ("above", "sep"),
    [
        ("Pendelversuch 3\n\nt;x;y\n", ";"),
        ("Rate,30\nExported,2024-01-31\n3\nt,x,y\n", ","),
        ("Rate,30,\n,,\nt,x,y\n,,\n", ","),
        ("# filmed on Monday, by us, twice\n# t, x, y\n", ","),
        ("# t x y\n# in pixels\n", "\t"),
        ("% t x y\n", ","),
        ("# t, x, y\n", " "),
        ("#\tt\tx\ty\n", "\t"),
        ("t (s) x (m) y (m)\n", " "),
        ("t,x,y\ns,m,m\n", ","),
        ("t,x,y\n[s],[px],[px]\n", ","),
        ("t,x,y\n-,-,-\n", ","),
        ("t,x,y\nfirst attempt\n", ","),
        (",Position,\nt,x,y\n", ","),
        ("t,Position,\n,x,y\n", ","),
        ("sep=;\nt;x;y\n", ";"),
        ("t | x | y\n", "|"),
        ('"t\n(s)","x\n(m)","y\n(m)"\n', ","),
        ('A 5" bob\nt,x,y\n', ","),
        ("t/s,x/cm,y/cm\n", ","),
        ("t in s;x in m;y in m\n", ";"),
        ("t (± 0.01 s),x (± 0.0025m),y(± 0.0025m)\n", ","),
        ("Trial 3\n", ","),
    ],
)
def test_whatever_stands_above_the_numbers(above, sep, swing, loaded, rows, same):
    same(loaded(above + rows(swing, sep=sep)), swing)


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1252", ["Zeit", "Höhe", "Größe"]),
        ("cp1251", ["Время", "Угол", "Длина"]),
        ("gbk", ["时间", "角度", "长度"]),
        ("cp932", ["時間", "角度", "長さ"]),
        ("cp949", ["시간", "각도", "길이"]),
        ("utf-16-le", ["time", "θ", "φ"]),
        ("utf-32", ["समय", "θ", "φ"]),
    ],
)
def test_names_survive_their_encoding(encoding, header, swing, loaded, rows):
    reading = loaded((",".join(header) + "\n" + rows(swing)).encode(encoding))
    assert reading.series.names == tuple(header[1:])
    assert any("--encoding" in warning for warning in reading.warnings) == (not encoding.startswith("utf"))


def test_encoding_option_settles_a_code_page(swing, loaded, rows):
    reading = loaded(("t,długość,kąt\n" + rows(swing)).encode("cp1250"), encoding="cp1250")
    assert reading.series.names == ("długość", "kąt")


def test_gzip_is_unpacked(swing, loaded, same):
    same(loaded(gzip.compress(swing.to_csv(index=False).encode())), swing)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,2E-1", 0.12),
        ("1.5D+02", 150),
        ("−1.5", -1.5),
        ("1.5-", -1.5),
        ("(1.5)", -1.5),
        ("１.５", 1.5),
        ("1.5 cm", 1.5),
    ],
)
def test_spellings_of_a_number(cell, value, loaded):
    assert loaded("t;a\n" + "".join(f"{t};{cell}\n" for t in range(5))).series["a"].tolist() == [value] * 5


def test_a_comma_before_three_digits_is_not_guessed(loaded):
    text = "t\ta\n1\t1,234\n2\t2,345\n3\t3,456\n"
    with pytest.raises(InputError, match=r"data\.csv.*1,234.*--decimal"):
        loaded(text)
    assert loaded(text, decimal=",").series["a"][0] == 1.234
    assert loaded(text, decimal=".").series["a"][0] == 1234


def test_a_decimal_comma_far_down_settles_the_points_above_it(loaded):
    text = "t;a;b\n" + "".join(f"{t};1.234;5\n" for t in range(1000)) + "1000;1.234;0,5\n"
    assert loaded(text).series["a"][0] == 1234


def test_a_wrong_decimal_option_is_refused(swing, loaded):
    with pytest.raises(InputError, match="--decimal"):
        loaded(swing.to_csv(index=False), decimal=",")


def test_commas_inside_and_between_numbers_are_refused(swing, loaded, rows):
    with pytest.raises(InputError, match="commas both inside and between"):
        loaded("t,x,y\n" + rows(swing, float_format="%.3f").replace(".", ","))


@pytest.mark.parametrize("cell", ["about 3", "#DIV/0!", "inf", "1.2.3"])
def test_a_cell_without_a_number_is_missing_and_named(cell, swing, loaded):
    table = swing.astype(object)
    table.loc[7, "x"] = cell
    reading = loaded("# a comment\n" + table.to_csv(index=False))
    assert np.flatnonzero(np.isnan(reading.series["x"])).tolist() == [7]
    assert "x at line 10" in reading.warnings[0]


def test_empty_cells_between_single_spaces_stay_in_their_columns(swing, loaded, same):
    swing.loc[5:9, "x"] = np.nan
    same(loaded(swing.to_csv(index=False, sep=" ")), swing)


def test_a_short_row_among_aligned_columns_is_not_shifted(swing, loaded):
    swing.loc[5, "x"] = np.nan
    reading = loaded(swing.to_string(index=False, na_rep=""))
    assert swing.t[5] not in reading.series.t
    assert len(reading.series) == 49
    assert "line 7" in reading.warnings[0]


def test_a_row_with_a_cell_too_many_is_left_out(swing, loaded, same):
    lines = swing.to_csv(index=False).splitlines()
    lines[11] = lines[11].replace(",1", ",1,", 1)
    reading = loaded("\n".join(lines))
    same(reading, swing.drop(index=10))
    assert "line 12" in reading.warnings[0]


def test_a_last_row_that_was_cut_off_is_left_out(swing, loaded, same):
    same(loaded(swing.to_csv(index=False) + "2.0,12"), swing)


def test_totals_and_remarks_under_the_data_are_not_samples(swing, loaded, same):
    same(loaded(swing.to_csv(index=False) + "\nMean,1200,10\nFilmed by the window\n"), swing)
    untimed = swing.assign(note="")[["note", "x", "y"]].to_csv(index=False)
    same(loaded(untimed + "Total,60000,500\n", fps=25), swing)


def test_joined_files_are_runs(swing, loaded):
    reading = loaded(swing.to_csv(index=False).encode("utf-8-sig") * 3)
    assert np.bincount(reading.series.run).tolist() == [50, 50, 50]
    assert not reading.warnings


def test_comments_among_the_rows(swing, loaded, same):
    lines = swing.to_csv(index=False, sep=" ").splitlines()
    lines[5] += "  # bumped the table"
    lines.insert(20, "% second half")
    same(loaded("\n".join(lines)), swing)


def test_numbers_as_headings(swing, loaded, rows, same):
    assert loaded("time,1,2\n" + rows(swing)).series.labels == {"c1": "1", "c2": "2"}
    same(loaded("0,1,2\n" + rows(swing)), swing)
    same(loaded(",0,1,2\n" + swing.to_csv(header=False)), swing)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"t,x,y\n", "no rows of numbers"),
        (b"Dear reader,\nthis is a letter.\n", "no rows of numbers"),
        (b"t,x\n0,1\n", "fewer than two rows"),
        (b"t\n0.1\n0.2\n0.3\n", "no states"),
        (bytes(range(256)) * 4, "not a table"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "save it as .xlsx"),
        (b"PK\x03\x04" + bytes(100), "damaged"),
        (b"\x1f\x8b" + bytes(100), "damaged"),
        (b'{"format": "vid2dae-model"}', "JSON"),
    ],
)
def test_what_is_no_table_is_refused_by_name(content, cause, loaded):
    with pytest.raises(InputError, match=rf"^data\.csv: .*{cause}"):
        loaded(content)


@pytest.mark.parametrize(("header", "gap"), [("t\t\tx\t\ty\n", "\t"), ("t\tx\ty\n", "\t\t")])
def test_tabs_that_line_up_by_eye(header, gap, swing, loaded, rows, same):
    same(loaded(header + rows(swing, sep="\t").replace("\t", gap)), swing)


def test_lists_and_points_printed_by_a_script(swing, loaded, same):
    same(loaded("".join(f"{row}\n" for row in swing.to_numpy().tolist())), swing)
    points = [str(tuple(point)) for point in swing[["x", "y"]].to_numpy().tolist()]
    same(loaded(swing[["t"]].assign(centre=points).to_csv(index=False)), swing)


def test_one_column_with_decimal_commas(swing, loaded, rows, same):
    text = "x\n" + rows(swing[["x"]], sep=";", decimal=",")
    with pytest.raises(InputError, match="--decimal ,"):
        loaded(text)
    same(loaded(text, decimal=",", fps=25), swing[["t", "x"]])


def test_a_second_table_is_not_read_under_the_first_header(swing, loaded):
    with pytest.raises(InputError, match=r"second table.*line 52"):
        loaded(swing.to_csv(index=False) + swing[["t", "y", "x"]].to_csv(index=False))


def test_joined_files_without_time_are_runs(swing, loaded):
    assert np.bincount(loaded(swing[["x", "y"]].to_csv(index=False) * 2).series.run).tolist() == [50, 50]


def test_a_table_on_its_side_is_read_only_if_its_rows_are_named(swing, loaded, same):
    same(loaded(swing.T.to_csv(header=False)), swing)
    with pytest.raises(InputError, match="transpose"):
        loaded(swing.T.to_csv(header=False, index=False))


def test_a_column_of_mostly_text_is_not_lost_in_silence(swing, loaded):
    reading = loaded(swing.assign(x=[0.5] * 10 + ["<0.1"] * 40).to_csv(index=False))
    assert reading.series.names == ("y",)
    assert '"<0.1"' in reading.warnings[0]


def test_points_between_semicolons_are_questioned(loaded):
    text = "t;a\n1;987\n2;1.004\n3;1.021\n"
    assert "--decimal ," in loaded(text).warnings[0]
    assert loaded(text, decimal=",").series["a"].tolist() == [987, 1004, 1021]


def test_a_column_with_both_decimal_marks_names_the_cells_it_loses(loaded):
    reading = loaded("t;a\n0;170,0\n0.1;170.5\n0.2;3\n")
    assert reading.series["a"][1:].tolist() == [170.5, 3]
    assert '"170,0"' in reading.warnings[0]
