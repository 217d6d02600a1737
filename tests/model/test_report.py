import base64
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

from vid2dae import report
from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.model.parts import Quantity, Run, Still
from vid2dae.report.excerpt import close_up
from vid2dae.report.network import layout


class Page(HTMLParser):
    """A written report's tags, visible text, and pictures by title."""

    def __init__(self, model, folder):
        super().__init__()
        self.tags, self.text, self.pictures, self.addresses = set(), "", {}, []
        report.write_report(model, folder / "report.html")
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for key, value in attrs if key in ("src", "href")]
        if tag == "img":
            self.pictures[dict(attrs)["alt"]] = base64.b64decode(dict(attrs)["src"].partition(",")[2])

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def half_size_frame(t):
    return Still(np.full((240, 480, 3), 90, np.uint8), t, lambda xy: xy / 2)


def test_a_pendulums_page_has_everything_and_needs_nothing_else(tmp_path, pendulum, observed):
    page = Page(observed(replace(pendulum, warnings=("The arc is shallow.",)), half_size_frame), tmp_path)
    assert list(page.pictures) == ["Track", "Data and simulation", "Residuals", "Phase portrait", "Library"]
    assert page.pictures["Track"].startswith(b"\xff\xd8")
    assert all(address.startswith("data:image/") for address in page.addresses)
    assert "math" in page.tags
    assert not page.tags & {"script", "link"}
    for part in (
        "θ″=−12.000(2)sinθ",
        "The arc is shallow.",
        "vid2dae 0.1.0",
        "discover('pendulum.mp4', fps=60.0)",
    ):
        assert part in page.text


def test_names_stay_text_in_the_page_and_its_plots(tmp_path, enzyme, observed):
    name = r"<u>$\nonsense{$</u>&濃度"
    model = replace(
        enzyme,
        labels={"A": name},
        units={"B": name},
        time_unit=name,
        warnings=(name,),
        notes=(name,),
        quantities=(Quantity(name, 1.0, unit=name, of="A", remark=name),),
        provenance={"inputs": ["<u>.csv"], "read": [name], "command": name, "version": name},
    )
    page = Page(observed(model), tmp_path)
    assert "u" not in page.tags
    assert name in page.text
    assert r"&lt;u&gt;$\nonsense{$&lt;/u&gt;&amp;濃度" in page.pictures["Data and simulation"].decode()


def test_a_loaded_grid_has_its_network_and_every_line_but_no_data(tmp_path, ring, ax):
    page = Page(ring(30), tmp_path)
    assert list(page.pictures) == ["Network"]
    assert "30–1: 5.00(3)" in page.text
    with pytest.raises(InputError, match="holds no data"):
        report.plot_fit(ring(3), ax=ax)


def test_a_page_without_a_model_gives_the_reason(tmp_path):
    page = Page(Model(status="none", variables=("x",), warnings=("It is noise.",)), tmp_path)
    assert "No model fits" in page.text
    assert "It is noise." in page.text


def test_the_geometry_lands_on_the_frames_own_pixels(pendulum, observed, ax):
    report.plot_track(observed(pendulum, half_size_frame), ax=ax)
    pivot, bob = drawn(ax, "link")
    np.testing.assert_allclose(pivot, [487.3 / 2, 75.6 / 2])
    assert np.linalg.norm(bob - pivot) == pytest.approx(356.4 / 2, rel=0.02)
    curve = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.linalg.norm(curve - pivot, axis=1), 356.4 / 2, atol=0.05)
    assert ax.yaxis_inverted()


def test_residuals_are_the_noise_that_was_added(enzyme, observed, ax):
    model = observed(enzyme)
    assert report.plot_residuals(model, "[A]", run=1, ax=ax) is ax
    t, residuals = drawn(ax, "data").T
    np.testing.assert_allclose(t, np.linspace(0, 4, 41))
    assert residuals.std() == pytest.approx(0.02 * model.evidence.data["A"].std(), rel=0.3)
    assert ax.get_ylabel() == "residual of [A]"


def test_a_phase_portrait_draws_velocity_against_angle(pendulum, observed, ax):
    report.plot_phase(observed(pendulum), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("θ (rad)", "θ' (rad/s)")
    angle, speed = drawn(ax, "simulation").T
    assert (np.diff(speed**2 / 2 - 12 * np.cos(angle)) < 1e-6).all()


def test_a_pendulum_that_loops_is_drawn_within_one_turn(pendulum, observed, ax):
    looping = replace(pendulum, runs=(Run(0.0, 4.0, {"theta": 0.0, "theta_dot": 12.0}, 400),))
    angle = drawn(report.plot_phase(observed(looping), ax=ax), "simulation")[:, 0]
    assert 3 < np.nanmax(np.abs(angle)) <= np.pi
    assert np.nanmax(np.abs(np.diff(angle))) < 0.2


def test_of_a_hundred_swings_the_page_shows_thirty(pendulum, observed):
    period = 2 * np.pi / np.sqrt(12)
    long = replace(pendulum, runs=(Run(0.0, 100 * period, {"theta": 0.1, "theta_dot": 0.0}, 2000),))
    part, sentence = close_up(observed(long), "theta")
    assert part.evidence.states.t[-1] == pytest.approx(30 * period, rel=0.05)
    assert sentence == "A part of the record."
    assert close_up(observed(pendulum), "theta")[1] == ""


def test_what_cannot_be_plotted_is_explained(enzyme, observed, ax):
    model = observed(enzyme)
    for plot, cause in [
        (lambda: report.plot_fit(model, "Z", ax=ax), "no data of Z; choose from A, B"),
        (lambda: report.plot_fit(model, run=5, ax=ax), "no run 5"),
        (lambda: report.plot_track(model, ax=ax), "not positions"),
        (lambda: report.plot_spectrum(model, ax=ax), "no record of refinements"),
        (lambda: report.plot_network(model, ax=ax), "not of a grid"),
    ]:
        with pytest.raises(InputError, match=cause):
            plot()


def test_the_network_marks_generators_and_unresolved_nodes(ring, ax):
    model = ring(5)
    rules = tuple(replace(rule, doubtful=rule.solves_for == "P_3") for rule in model.constraints)
    lines, *nodes = report.plot_network(replace(model, constraints=rules), ax=ax).collections
    assert len(lines.get_segments()) == 5
    counts = {kind.get_label(): len(kind.get_offsets()) for kind in nodes}
    assert counts == {"generator": 1, "other node": 3, "unresolved": 1}


@pytest.mark.parametrize("size", [5, 12])
def test_a_ring_is_laid_out_as_a_circle(ring, size):
    places = layout(ring(size).coupling_matrix().to_numpy() > 0)
    radii = np.linalg.norm(places - places.mean(axis=0), axis=1)
    np.testing.assert_allclose(radii, radii.mean(), rtol=0.02)
