"""Checkpoints of format 2, and those of panels, keep opening and going on."""

import json
import shutil

import pytest

from tests.sampler.files.format_2 import CASES, REPORTS, SAVED, path_of, report


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")  # of so few particles, and of the unfinished fits
@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_reports_what_it_did_and_goes_on(name, tmp_path, device):
    case = CASES[name]
    smc = case.sampler(shutil.copy(path_of(name), tmp_path), device=device)
    saved = smc.posterior
    assert report(saved) == pytest.approx(json.loads(REPORTS.read_text())[name], rel=1e-4, abs=1e-5)

    finished = smc.run(*case.data(slice(SAVED)))
    assert finished.history[: len(saved.history)] == saved.history
    assert (len(finished.history) > len(saved.history)) == case.interrupted
    if case.settings.get("schedule") != "tempering":
        later = smc.update(*case.data(slice(SAVED, None)))
        assert later.num_observations == finished.num_observations + 2
        assert later.log_evidence < finished.log_evidence
