"""A declared GPU on real Ray. torch's "cpu:0" stands in for one that works."""

import os
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import harness
from estimators import Needs, get_estimator
from harness.questions.fitting import FitRecord, run_fits, seed_globals
from harness.scheduling import speeds
from harness.spec.seeds import fit_seed
from harness.workers import devices
from tests.harness.runs.test_runs import run
from tests.plugins.toy import Toy
from tests.support import assert_same_numbers, read, simulated, write_study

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
        toy = Toy(sleep=self.on_gpu)
        return [toy.fit(dataset, seed) for dataset, seed in zip(data, seeds, strict=True)]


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


class Fussy(Toy):
    """It warns of one seed, or else spoils its process's device on it."""

    bad_seed: int
    spoils: bool = False
    own_batch: bool = False

    def needs(self):
        return Needs(gpu=True)

    def fit(self, data, seed):
        if seed == self.bad_seed:
            warnings.warn("this one only", stacklevel=1)
            os.environ.update({"SPOILT": "1"} if self.spoils else {})
        if "SPOILT" in os.environ:
            raise RuntimeError("CUDA error: device-side assert triggered")
        return super().fit(data, seed)

    def fit_batch(self, data, seeds, device):
        if self.own_batch:
            return list(map(self.fit, data, seeds))
        return super().fit_batch(data, seeds, device)


def on_the_gpu(method, tmp_path):
    study = write_study(tmp_path, {"a": ""}, 4, "gpu_batch = 4")
    run(study, tmp_path / "out", estimators={"a": method}, gpu_fraction=1)
    return read(tmp_path / "out")


@pytest.mark.slow
@pytest.mark.usefixtures("usable")
@pytest.mark.parametrize("own_batch", [False, True])
def test_a_warning_in_a_batch_stays_with_its_replicate(own_batch, tmp_path):
    fits = on_the_gpu(Fussy(bad_seed=fit_seed(1, "dgp1", 2, "a"), own_batch=own_batch), tmp_path)
    assert set(fits.device) == {"cpu:0"}
    assert list(map(list, fits.warnings)) == [[], [], ["this one only"], []]


def test_dlnam_trains_a_batch_together_and_warns_only_of_the_fit_that_has_not_converged():
    data = [simulated("pitfall", n=600, max_lag=2, effect=effect) for effect in (0.0, 2.0, 0.0)]
    question = SimpleNamespace(ask=lambda *arguments: FitRecord(), needs_sound_fits=False)
    estimator = get_estimator("dlnam", epochs=60, width=32, learning_rate=2e-3, nodes=32)
    records = run_fits(estimator, data, [1, 2, 3], question, "cpu:0")
    assert [len(record.warnings) for record in records] == [0, 1, 0]
    assert len({record.seconds for record in records}) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("usable")
def test_a_lasting_error_of_the_device_costs_only_its_own_fit(tmp_path, monkeypatch):
    # Retries too are to go to the GPU.
    monkeypatch.setattr(speeds.Speeds, "worthwhile", lambda self, lane, options, left: options[:1])
    fits = on_the_gpu(Fussy(bad_seed=fit_seed(1, "dgp1", 1, "a"), spoils=True), tmp_path)
    assert list(fits.status) == ["ok", "failed", "ok", "ok"]
    assert "device-side assert" in fits.error[1]


def test_a_card_that_is_short_of_memory_gets_smaller_batches():
    sizes = []

    class Large(Toy):
        def fit_batch(self, data, seeds, device):
            if len(data) > 3:
                raise torch.OutOfMemoryError("CUDA out of memory")
            sizes.append(len(data))
            return super().fit_batch(data, seeds, device)

    question = SimpleNamespace(
        ask=lambda _, data, seed: FitRecord(rows=[{"seed": seed}]), needs_sound_fits=False
    )
    records = run_fits(Large(), [simulated("dgp1", n=200)] * 9, list(range(9)), question, "cpu:0")
    assert [record.rows[0]["seed"] for record in records] == list(range(9))
    assert sizes == [3, 2, 2, 2]
    assert devices.is_passing("CUDA error: CUDA-capable device(s) is/are busy or unavailable")
    assert not devices.is_passing("CUDA error: no kernel image is available")


def test_a_device_whose_products_lose_digits_is_not_used(monkeypatch):
    assert devices._trial("cpu") is None
    monkeypatch.setattr(torch.Tensor, "__matmul__", lambda a, b: a.half().float().mm(b))
    assert "less than float32" in devices._trial("cpu")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_plug_ins_draws_on_the_card_are_seeded():
    assert devices.gpu_problem("cuda") is None
    draws = [seed_globals(seed) or torch.rand(1, device="cuda").item() for seed in (1, 2, 1)]
    assert draws[0] == draws[2] != draws[1]


@pytest.mark.slow
@pytest.mark.usefixtures("usable")
@pytest.mark.parametrize(("form", "device"), [("auto", "cpu"), ("replayed", "cpu:0")])
def test_a_lone_fit_of_dlnam_gets_a_gpu_only_in_a_form_that_asks_for_one(form, device, tmp_path):
    study = write_study(
        tmp_path, {"dlnam": f"{DLNAM['dlnam']}\nform = '{form}'"}, 1, "gpu_batch = 1"
    )
    run(study, tmp_path / "out", gpu_fraction=1)
    assert list(read(tmp_path / "out").device) == [device]
