"""What the page is given to draw."""

from pathlib import Path

import numpy as np
import pytest

from vid2dae import Model
from vid2dae.discovery.columns import Measured
from vid2dae.lab.analysis import Analysis
from vid2dae.lab.settings import Settings
from vid2dae.model.parts import Coordinate
from vid2dae.video import Track
from vid2dae.video.result import RunnerUp


def shown(track, provenance=None, **parts):
    """What an analysis tells of a track and a model with these parts: the result, and its downloads."""
    inputs = Measured(track.to_series(), ("a.mp4",), (), (), (track,))
    provenance = {"command": "vid2dae discover a.mp4", **(provenance or {})}
    model = Model(status="partial", variables=track.names, provenance=provenance, **parts)
    told = {}
    Analysis(track.source, Path(), Settings(), inputs)._show(told.__setitem__, inputs, model)
    return told["result"]


def test_a_model_of_a_runner_up_is_shown_and_saved_with_that_things_track():
    other = RunnerUp(np.array([[7.0, 8], [np.nan, np.nan]]), "blue", "--point 7,8")
    track = Track(Path("a.mp4"), np.array([0, 0.1]), np.ones((2, 1, 2)), (3.0,), runners_up=(other,))
    result, downloads = shown(track, {"marker": other.options})
    assert result["marks"]["markers"] == [[[7, 8]], [[None, None]]]
    assert downloads["track"] == ("a-track.csv", b"t,x,y\n0.0000000,7.000,8.000\n0.1000000,,\n")


def test_the_marks_of_a_chain_move_with_the_camera():
    panned = np.array([np.eye(3), [[1, 0, 5], [0, 1, 0], [0, 0, 1]]])
    xy = np.tile([[10.0, 20], [10, 30]], (2, 1, 1))
    track = Track(Path("a.mp4"), np.array([0, 0.1]), xy, (3.0, 3.0), camera_motion=panned)
    angles = (
        Coordinate("theta1", "atan2(x1 - 10, y1 + 4.5)", is_angle=True, pivot=(10.0, -4.5)),
        Coordinate("theta2", "atan2(x2 - x1, y2 - y1)", is_angle=True, pivot=("x1", "y1")),
    )
    marks = shown(track, coordinates=angles)[0]["marks"]
    assert marks["arms"] == [("pivots", 0, 0), ("markers", 0, 1)]
    assert np.array(marks["pivots"]) == pytest.approx(np.array([[[10, -4.5]], [[15, -4.5]]]))
    assert marks["markers"][1] == [[15, 20], [15, 30]]
