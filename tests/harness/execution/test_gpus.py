"""A declared GPU on real Ray. torch's "cpu:0" stands in for one that works."""

import numpy as np
import pytest
import torch

import harness
from estimators import Needs
from harness.execution import devices, speeds
from tests.harness.execution.test_runs import run
from tests.plugins.toy import Toy
from tests.support import assert_same_numbers, read, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")

DLNAM = {"dlnam": "use = 'dlnam'\nepochs = 10\nwidth = 32\nnodes = 64"}


@pytest.fixture
def usable(monkeypatch):
    monkeypatch.setattr(devices, "GPU", "cpu:0")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
@pytest.mark.slow
def test_on_a_gpu_that_torch_cannot_use_dlnam_takes_the_tuned_form(tmp_path, capsys):
    study = write_study(tmp_path, DLNAM, 6, "gpu_batch = 2")
    assert run(study, tmp_path / "gpu", gpu_fraction=0.25, quiet=False).exit_status == 0
    assert capsys.readouterr().err.count("a GPU that torch cannot use") == 1
    assert set(read(tmp_path / "gpu").device) == {"cpu"}
    run(study, tmp_path / "cpu")
    assert_same_numbers(tmp_path / "gpu", tmp_path / "cpu")


@pytest.mark.slow
@pytest.mark.usefixtures("usable")
def test_dlnam_goes_to_a_gpu_in_batches_and_replay_explains_the_difference(tmp_path, capsys):
    study = write_study(tmp_path, DLNAM | {"a": ""}, 6, "gpu_batch = 3")
    assert run(study, tmp_path / "gpu", gpu_fraction=0.5).exit_status == 0
    fits = read(tmp_path / "gpu").set_index("estimator")
    assert (set(fits.device["a"]), set(fits.device["dlnam"])) == ({"cpu"}, {"cpu:0"})
    assert list(fits.seconds["dlnam"].value_counts()) == [3, 3]
    run(study, tmp_path / "cpu")
    batched, single = (np.concatenate(read(tmp_path / k, "errors").error) for k in ("gpu", "cpu"))
    np.testing.assert_allclose(batched, single, atol=1e-5)
    fit = {"dgp": "dgp1", "estimator": "dlnam", "replicate": 0}
    assert harness.replay(tmp_path / "cpu", **fit).explanation is None
    assert 0 < harness.replay(tmp_path / "gpu", **fit).difference < 1e-5
    assert "ran on the device 'cpu:0'" in capsys.readouterr().out


class TwoSpeeds(Toy):
    on_gpu: float
    on_core: float

    def needs(self):
        return Needs(gpu=True)

    def fit(self, data, seed):
        return Toy(sleep=self.on_core).fit(data, seed)

    def fit_batch(self, data, seeds, device):
        own = Toy(sleep=self.on_gpu)
        return [own.fit(item, seed) for item, seed in zip(data, seeds, strict=True)]


@pytest.mark.slow
@pytest.mark.usefixtures("usable")
@pytest.mark.parametrize(
    ("on_gpu", "on_core", "least", "most"),
    [(0.15, 0.3, 30, 110), (1.5, 0.1, 0, 8), (0.1, 600, 120, 120)],
)
def test_fits_go_where_they_were_measured_to_pay(
    on_gpu, on_core, least, most, tmp_path, monkeypatch
):
    monkeypatch.setattr(speeds, "_LEAST_SECONDS", 4.0)
    study = write_study(tmp_path, {"a": ""}, 120, "gpu_batch = 4")
    method = {"a": TwoSpeeds(on_gpu=on_gpu, on_core=on_core)}
    assert run(study, tmp_path / "out", estimators=method, gpu_fraction=1).exit_status == 0
    assert least <= (read(tmp_path / "out").device != "cpu").sum() <= most
