import os
from pathlib import Path

import pytest

from vid2dae import InputError
from vid2dae.cli.shared import checked_output, checked_overlay
from vid2dae.outputs import atomic, check_writable

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")


@pytest.fixture
def kept(tmp_path):
    path = tmp_path / "kept.csv"
    path.write_text("precious")
    return path


@pytest.mark.parametrize("stop", [RuntimeError, KeyboardInterrupt])
def test_a_write_that_stops_leaves_the_old_file_and_no_draft(kept, stop):
    with pytest.raises(stop), atomic(kept) as draft:
        draft.write_text("half")
        raise stop
    assert kept.read_text() == "precious"
    assert list(kept.parent.iterdir()) == [kept]


def test_a_failed_write_names_the_output_and_not_its_draft(tmp_path):
    path = tmp_path / "gone" / "out.csv"
    with pytest.raises(OSError) as caught, atomic(path) as draft:
        draft.write_text("x")
    assert caught.value.filename == str(path)


@posix
def test_writing_keeps_a_link_and_the_permissions(kept):
    kept.chmod(0o600)
    link = kept.with_name("link.csv")
    link.symlink_to(kept)
    with atomic(link) as draft:
        draft.write_text("new")
    assert link.is_symlink() and kept.read_text() == "new"
    assert kept.stat().st_mode & 0o777 == 0o600


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with atomic(pipe) as draft:
        assert draft == pipe
    assert pipe.is_fifo()


@posix
@pytest.mark.parametrize("make", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_recognised_under_another_name_even_with_force(kept, make):
    make(other := kept.with_name("other.csv"), kept)
    with pytest.raises(InputError, match="is an input"):
        checked_output(other, Path("x.csv"), force=True, inputs=[kept])


@pytest.mark.parametrize(("name", "cause"), [("gone/x.csv", "no folder"), (".", "a folder"), ("x" * 300, "")])
def test_an_unwritable_output_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"cannot write.*{cause}"):
        check_writable(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_only_a_file_that_the_user_named_is_replaced_without_force(kept):
    assert checked_output(kept, Path("x.csv"), force=False) == kept
    assert checked_output(None, kept, force=True) == kept
    for given, default in [(None, kept), (kept.parent, Path(kept.name))]:
        with pytest.raises(InputError, match="--force"):
            checked_output(given, default, force=False)


def test_an_input_that_slipped_into_an_options_place_is_kept(kept):
    """As in `discover --json *.csv` or `track --overlay *.mp4`."""
    with pytest.raises(InputError, match="is JSON"):
        checked_output(kept, Path("model.json"), force=False)
    kept = kept.rename(kept.with_suffix(".txt"))
    with pytest.raises(InputError, match="--force"):
        checked_output(kept, Path("model.json"), force=False)
    take = kept.rename(kept.with_suffix(".mp4"))
    with pytest.raises(InputError, match="--force"):
        checked_overlay(take, Path("other.mp4"), force=False, inputs=[])
