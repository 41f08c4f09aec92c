"""Two and four real processes divide the matrix oracles, and end where one process does."""

import functools

import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import assert_identical
from tests.optim.ranks import sharing_worker as worker
from tests.processes import run_ranks
from torch_fw.optim._ranks import layout

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("sharing"),
    pytest.mark.filterwarnings("ignore:.*lies outside"),
]
every_size = pytest.mark.parametrize("size", worker.LAYOUTS)
every_layout = pytest.mark.parametrize(
    ("size", "layout"), [(n, each) for n in worker.LAYOUTS for each in worker.LAYOUTS[n]]
)
every_method = pytest.mark.parametrize(
    "index", range(len(worker.METHODS)), ids=lambda i: worker.METHODS[i][1]["constraint"]
)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return run_ranks(worker.__name__, tmp_path_factory.mktemp("ranks"), worker.LAYOUTS)


@functools.cache
def alone():
    optimizer = fw.SpectralFW(model := worker.network())
    return worker.train(model, optimizer, range(3)), worker.cost(optimizer)[0]


def assert_all_end_at(ends, expected):
    torch.testing.assert_close(ends[0], expected, atol=1e-9, rtol=0)
    assert_identical(ends[1:], ends[:1] * (len(ends) - 1))


@every_layout
def test_the_weights_are_those_of_one_process_and_replicas_stay_equal(found, size, layout):
    assert_all_end_at([rank[layout, 4][0] for rank in found[size]], alone()[0])


@every_layout
def test_each_rank_does_its_share_of_the_products(found, size, layout):
    shares = [rank[layout, 4][1] / alone()[1] for rank in found[size]]
    assert sum(shares) == pytest.approx(1)
    assert max(shares) <= {2: 0.6, 4: 0.35}[size]


@every_layout
def test_twice_the_layers_need_no_more_collectives(found, size, layout):
    assert found[size][0][layout, 8][2] == found[size][0][layout, 4][2] > 0


@every_size
def test_no_rank_gathers_more_than_its_limit(found, size):
    assert_all_end_at([rank["gathered"][0] for rank in found[size]], alone()[0])
    assert all(0 < rank["gathered"][1] <= 200 for rank in found[size])


@every_size
@every_method
def test_every_optimizer_shares_among_replicas(found, size, index):
    assert_all_end_at(
        [rank["replicas", index] for rank in found[size]], worker.by_hand(*worker.METHODS[index])
    )


@pytest.mark.parametrize(("name", "index"), worker.BY_HAND)
def test_uneven_and_empty_shards_on_a_2d_mesh(found, name, index):
    ends = [rank[name, index] for rank in found[4]]
    assert_all_end_at(ends, worker.by_hand(*worker.METHODS[index])[: len(ends[0])])


@every_size
@pytest.mark.parametrize("layout", ["ddp", "fsdp"])
@pytest.mark.parametrize("fault", worker.FAULTS)
def test_a_fault_on_one_rank_hangs_no_other(found, size, layout, fault):
    for rank in found[size]:
        before, (victim, *others) = rank[layout, fault]
        assert torch.equal(victim, before[0]) == (fault == "missing")
        assert victim.isnan().all() if fault == "nan" else fw.SpectralBall(1).contains(victim)
        assert not torch.equal(others[0], before[1])
        assert_identical(others, found[size][0][layout, fault][1][1:])


@every_size
@pytest.mark.parametrize("way", ["resumed", "zero"])
def test_a_saved_run_resumes_at_any_world_size_and_under_zero(found, size, way):
    assert_all_end_at([rank[way] for rank in found[size]], alone()[0])


@pytest.mark.parametrize(
    ("backends", "device", "expected"),
    [
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo,cuda:gloo", "mps", "cpu"),
    ],
)
def test_tensors_travel_on_a_device_that_the_back_end_knows(backends, device, expected, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: backends)
    assert layout.carrier(None, torch.device(device)).type == expected
