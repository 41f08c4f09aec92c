"""Accelerate and `Trainer` under FSDP2 on two ranks, against one process.

They build the optimizer while only rank 0 holds weights, and swap its parameters for shards afterwards.
"""

from importlib.util import find_spec

import pytest
import torch

from tests.processes import run_ranks

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("fsdp"),
    pytest.mark.skipif(not all(map(find_spec, ["accelerate", "transformers"])), reason="needs Hugging Face"),
]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return run_ranks("tests.integration.fsdp_worker", tmp_path_factory.mktemp("ranks"), (1, 2))


def assert_alike(actual, expected):
    assert actual["sets"] == expected["sets"]
    # Llama computes its norms and its loss in float32.
    torch.testing.assert_close(actual["weights"], expected["weights"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["SpectralFW", "centered", "AdamW with rules", "SpectralFW with rules"])
def test_accelerate_saves_resumes_and_ends_as_a_plain_loop_does(found, name):
    for rank in found[2]:
        assert rank[name]["sharded"]
        assert_alike(rank[name], found[1][0][name])


@pytest.mark.parametrize("name", ["example", "Trainer"])
def test_trainer_saves_resumes_and_ends_as_one_process_does(found, name):
    (alone,) = found[1]
    assert_alike(alone[f"{name} resumed"], alone[name])
    for rank in found[2]:
        for run in (rank[name], rank[f"{name} resumed"]):
            assert run["sharded"]
            assert_alike(run, alone[name])


def test_the_callback_trains_on_shards_and_refuses_to_resume_them_without_its_state(found):
    (alone,) = found[1]
    assert_alike(alone["callback resumed"], alone["Trainer"])
    for rank in found[2]:
        assert rank["callback"]["sharded"]
        assert_alike(rank["callback"], alone["Trainer"])
        assert "create_optimizer" in rank["callback resumed"]


@pytest.mark.parametrize("size", [1, 2])
def test_the_example_honours_the_learning_rate_the_roles_and_the_weights(found, size):
    run, resumed = found[size][0]["example"], found[size][0]["example resumed"]
    assert run["rates"] == pytest.approx([0.003, 0.002, 0.001])
    assert resumed["rates"] == run["rates"][1:]
    roles = [run["sets"][f"{name}.weight"][0] for name in ("model.embed_tokens", "model.norm", "lm_head")]
    assert roles == ["embedding", "vector", "head"]
    saved = resumed["saved"]
    torch.testing.assert_close(saved, found[1][0]["example"]["saved"], atol=1e-6, rtol=0)
    assert 0 < abs(saved["model.norm.weight"][0] - 17) < 0.01
    assert 0 < abs(saved["model.layers.0.mlp.gate_proj.weight"][0, 0] - 70) < 0.05
