"""What the tracker's other candidates mean for the verdict."""

import numpy as np
import pytest

from vid2dae.discovery.doubt import with_marker_weighed
from vid2dae.discovery.footage import Clues
from vid2dae.model import Model
from vid2dae.model.parts import Quantity

SWING = Model(status="ok", variables=("x",), quantities=(Quantity("period", 1.0),))
SLOWER = Model(status="ok", variables=("x",), quantities=(Quantity("period", 1.03),))
DRIFT = Model(status="ok", variables=("x",), quantities=(Quantity("speed", np.pi),))
NOTHING = Model(status="none", variables=("x",))


@pytest.mark.parametrize(
    ("model", "doubt", "other", "status", "advice"),
    [
        (SWING, None, SWING, "ok", ""),
        (SWING, "two things move", NOTHING, "ok", ""),
        (SWING, "two things move", SWING, "ok", ""),
        (SWING, "two things move", SLOWER, "partial", "--point 3,4"),
        (DRIFT, "two things move", NOTHING, "partial", "vid2dae discover 'a b.mp4' --pick"),
        (NOTHING, None, SWING, "ok", "another thing: the one at --point 3,4"),
        (NOTHING, None, DRIFT, "none", "vid2dae discover 'a b.mp4' --point 3,4"),
        (NOTHING, None, NOTHING, "none", "vid2dae track 'a b.mp4' --overlay"),
    ],
)
def test_doubt_about_the_marker_counts_unless_the_physics_settles_it(model, doubt, other, status, advice):
    weighed = with_marker_weighed(
        model, Clues("a b.mp4", doubt, {"--point 3,4": None}, {}), lambda series: other
    )
    assert weighed.status == status
    assert advice in weighed.warnings[0] if advice else not weighed.warnings


@pytest.mark.parametrize(("across", "status"), [(150, "ok"), (15, "partial")], ids=["thrown", "braking"])
def test_only_a_path_that_bends_settles_the_marker(lab, across, status):
    t = np.arange(60) / 30
    x, y = 200 + 10 * t + across * t**2 / 2, 500 - 200 * t + 30 * t**2
    model = lab.discover(lab.table(t, 0.1, x=x, y=y))
    clues = Clues("a.mp4", "two things move", {}, {})
    assert (model.status, with_marker_weighed(model, clues, lambda series: NOTHING).status) == ("ok", status)
