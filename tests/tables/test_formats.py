"""Workbooks other than .xlsx, and Tracker's projects field by field."""

import datetime
import io
from zipfile import ZipFile

import numpy as np
import pytest

from vid2dae.errors import InputError
from vid2dae.tables import load


def zipped(members):
    with ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def xls(sheets):
    book = pytest.importorskip("xlwt").Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for at, row in enumerate(rows):
            for column, value in enumerate(row):
                sheet.write(at, column, value)
    book.save(content := io.BytesIO())
    return content.getvalue()


def ods(sheets):
    def cell(value):
        kind = (
            'office:value-type="string"'
            if isinstance(value, str)
            else f'office:value-type="float" office:value="{value}"'
        )
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    def table(name, rows):
        body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
        return f'<table:table table:name="{name}">{body}</table:table>'

    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    tables = "".join(table(*sheet) for sheet in sheets.items())
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>{tables}"
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )


def spreadsheet_xml(sheets):
    def cell(value):
        return (
            f'<Cell><Data ss:Type="{"String" if isinstance(value, str) else "Number"}">{value}</Data></Cell>'
        )

    def table(name, rows):
        body = "".join(f"<Row>{''.join(map(cell, row))}</Row>" for row in rows)
        return f'<Worksheet ss:Name="{name}"><Table>{body}</Table></Worksheet>'

    space = "urn:schemas-microsoft-com:office:spreadsheet"
    tables = "".join(table(*sheet) for sheet in sheets.items())
    return f'<?xml version="1.0"?><Workbook xmlns="{space}" xmlns:ss="{space}">{tables}</Workbook>'


@pytest.mark.parametrize("writer", [xls, ods, spreadsheet_xml])
def test_the_sheet_with_a_time_is_found_among_others(writer, swing, loaded, same):
    sheets = {
        "Device": [["version", 1.2], ["build", 7]],
        "Raw Data": [["Time (s)", "x", "y"], *swing.to_numpy().tolist()],
        "Resonance": [["Frequency (Hz)", "Amplitude"], *[[n, 1 / n] for n in range(1, 9)]],
    }
    reading = loaded(writer(sheets))
    same(reading, swing)
    assert '"Resonance"' in reading.warnings[0]


def test_spreadsheet_xml_cells_may_skip_columns(loaded):
    text = spreadsheet_xml({"S": [["t", "a", "b"], [0, 1, 2], [1, 3, 4], [2, 55], [3, 7, 8]]})
    series = loaded(
        text.replace('<Cell><Data ss:Type="Number">55', '<Cell ss:Index="3"><Data ss:Type="Number">55')
    ).series
    np.testing.assert_array_equal(series.values[2], [np.nan, 55])


@pytest.mark.parametrize("writer", [ods, spreadsheet_xml])
@pytest.mark.parametrize("tracks", [1, 2])
def test_kinovea_tracks_under_each_other_are_markers(writer, tracks, swing, loaded):
    rows = [["Key Images"], ["Title", "Time"], ["start", "0:00:06:50"], [""]]
    for name, scale in [("Hip", 1), ("Knee", 2)][:tracks]:
        rows += [["Track"], ["Label :", name], ["Coords (x,y:cm; t:time)"], ["x", "y", "t"]]
        rows += [[scale * x, y, f"0:01:{t:05.2f}".replace(".", ":")] for t, x, y in swing.to_numpy().tolist()]
    series = loaded(writer({"Jump": rows})).series
    assert series.t == pytest.approx(60 + swing.t)
    assert series.values[:, -2] == pytest.approx(tracks * swing.x)
    assert (len(series.names), set(series.units.values()), series.time_unit) == (2 * tracks, {"cm"}, "s")


def test_elapsed_times_of_over_a_day_in_a_workbook(tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["Time", "OD"])
    for hours in range(0, 50, 7):
        book.active.append([datetime.time(hours) if hours < 24 else hours / 24, hours**2])
        book.active.cell(book.active.max_row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "growth.xlsx")
    assert (load(tmp_path / "growth.xlsx").series.t / 3600).tolist() == list(range(0, 50, 7))


def fields(**values):
    return "".join(f'<property name="{name}">{value}</property>' for name, value in values.items())


def track(name, points, kind="PointMass"):
    marks = "".join(
        fields(**{f"[{n}]": f"<object>{fields(x=x, y=y)}</object>"}) for n, (x, y) in points.items()
    )
    body = fields(name=name, framedata=marks)
    return fields(item=f'<object class="org.opensourcephysics.cabrillo.tracker.{kind}">{body}</object>')


def project(*tracks, clip="", delta_t=40, **more):
    tracks = tracks or [track("bob", {n: (n, 5) for n in range(7)})]
    parts = fields(
        videoclip=f"<object>{clip}</object>",
        clipcontrol=f"<object>{fields(delta_t=delta_t)}</object>",
        tracks="".join(tracks),
        **more,
    )
    return f'<object class="org.opensourcephysics.cabrillo.tracker.TrackerPanel">{parts}</object>'


def test_only_points_on_a_step_count(loaded):
    series = loaded(project(clip=fields(startframe=1, stepsize=2, stepcount=3))).series
    assert (series["x"].tolist(), series.t.tolist()) == ([1, 3, 5], [0, 0.08, 0.16])


@pytest.mark.parametrize("slowed", [1, 8])
def test_each_frame_has_its_own_time_stretched_to_the_stated_mean(slowed, loaded):
    video = f"<object>{fields(start_times=fields(array='{0.0,30,60,90,150,180,240}'))}</object>"
    series = loaded(project(clip=fields(video=video, startframe=1, stepcount=6), delta_t=42 / slowed)).series
    assert series.t * 1000 * slowed == pytest.approx([0, 30, 60, 120, 150, 210])


def test_a_reference_frame_puts_the_origin_on_its_track(loaded):
    bob, cart = track("bob", {0: (10, 5), 1: (14, 6), 2: (19, 9)}), track("cart", {0: (9, 1), 1: (12, 1)})
    series = loaded(project(bob, cart, referenceframe="cart")).series
    assert series.values.tolist() == [[1, -4], [2, -5], [7, -8]]


def test_tracks_that_are_not_read_are_named(loaded):
    bob = track("bob", {0: (1, 2), 1: (3, 4)})
    reading = loaded(project(bob, track("cm", {}, "CenterOfMass"), referenceframe="cm"))
    assert 'left out "cm"' in reading.warnings[0] and "fixed axes" in reading.warnings[1]


def test_a_zipped_project(loaded):
    assert len(loaded(zipped({"videos/a.mp4": b"", "a.trk": project()})).series) == 7
    tabs = zipped({"a.trk": project(), "b.trk": project(clip=fields(stepcount=3))})
    with pytest.raises(InputError, match=r'"a", "b".*--sheet'):
        loaded(tabs)
    assert len(loaded(tabs, sheet="b").series) == 3
