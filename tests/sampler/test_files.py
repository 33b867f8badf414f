"""The lock on a checkpoint, and a file that another program has open."""

import os
import signal

import pytest
import torch

from tests.sampler import forking
from torch_smc2 import CheckpointError
from torch_smc2.checkpoint import files


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.pt"


def be_refused(path):
    with pytest.raises(CheckpointError, match="in use by another job or sampler"), files.locked(path):
        pass


def die_holding(path):
    with files.locked(path):
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_checkpoint_has_one_holder_under_any_name(path):
    link = path.with_name("link.pt")
    link.symlink_to(path)
    with files.locked(path), files.locked(path.with_name("other.pt")):
        be_refused(path)
        be_refused(link)
        files.write({}, path)
        be_refused(path)
    assert sorted(path.parent.iterdir()) == [path, link]


def test_an_error_frees_it_and_is_not_renamed(path):
    with pytest.raises(TimeoutError), files.locked(path):
        raise TimeoutError
    with files.locked(path):
        pass


@forking.needs_fork
def test_another_process_is_refused_and_a_killed_one_holds_nothing(path):
    with files.locked(path):
        assert forking.exit_codes([forking.start(be_refused, path)]) == [0]
    assert forking.exit_codes([forking.start(die_holding, path)]) == [-signal.SIGKILL]
    with files.locked(path):
        pass


def test_a_missing_folder_is_refused_and_not_made(tmp_path):
    with pytest.raises(CheckpointError), files.locked(tmp_path / "missing" / "fit.pt"):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("refusals", [2, 3])
def test_a_file_that_is_open_elsewhere_is_waited_for_a_while(path, monkeypatch, refusals):
    files.write({"value": torch.zeros(1)}, path)
    old, replace, attempts = path.read_bytes(), os.replace, []

    def as_on_windows(source, target):
        attempts.append(target)
        if len(attempts) <= refusals:
            raise PermissionError("the file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(files, "_PAUSES", (0.0, 0.0))
    monkeypatch.setattr(os, "replace", as_on_windows)
    if refusals == 2:
        files.write({"value": torch.ones(1)}, path)
    else:
        with pytest.raises(CheckpointError, match="another process"):
            files.write({"value": torch.ones(1)}, path)
    assert (path.read_bytes() == old) == (refusals == 3)
    assert list(path.parent.iterdir()) == [path]
