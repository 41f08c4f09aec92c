"""Two and three real processes on gloo over loopback, against one process."""

import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import assert_identical
from tests.optim.ranks import constrained_worker, rules
from tests.optim.ranks import distributed_worker as worker
from tests.processes import run_ranks

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("distributed"),
    pytest.mark.filterwarnings("ignore:.*lies outside"),
    pytest.mark.parametrize("size", [2, 3]),
]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """What each rank found, by world size."""
    return run_ranks(worker.__name__, tmp_path_factory.mktemp("ranks"), (2, 3))


def alone(kind, **options):
    model = worker.network()
    optimizer = worker.class_of(kind)(model.parameters(), **options)
    return worker.train(model, optimizer, range(4)), optimizer


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("kind", "fused"), worker.REPLICATED)
def test_ddp_replicas_stay_bit_identical(found, size, kind, fused):
    model = worker.network(100)
    expected = worker.train(model, getattr(fw, kind)(worker.mixed_groups(model)), range(4))
    assert_close(found[size][0][kind, fused]["ddp"], expected)
    for rank in found[size][1:]:
        assert_identical(rank[kind, fused]["ddp"], found[size][0][kind, fused]["ddp"])


@pytest.mark.parametrize(("kind", "fused"), worker.REPLICATED)
def test_zero_redundancy_through_a_save_and_resume(found, size, kind, fused):
    for rank in found[size]:
        assert_close(rank[kind, fused]["zero"], alone(kind, constraint=fw.LinfBall(0.5))[0])


@pytest.mark.parametrize("index", range(len(worker.SHARDED)), ids=list(map(str, worker.SHARDED)))
def test_sharded_training_equals_one_process(found, size, index):
    kind, options = worker.SHARDED[index]
    expected, optimizer = alone(kind, **options)
    for rank in found[size]:
        weights, gaps, _ = rank[index]
        assert_close(weights, expected)
        assert gaps == pytest.approx([row.gap for row in fw.report(optimizer)], abs=1e-9)


@pytest.mark.parametrize(("kind", "options"), worker.IN_KERNELS)
def test_shards_take_the_triton_kernels(found, size, kind, options):
    if ("kernels", kind) not in found[size][0]:
        pytest.skip("two ranks run them, in Triton's interpreter")
    for rank in found[size]:
        weights, exchanges, not_a_number = rank["kernels", kind]
        assert_close(weights, alone(kind, **options)[0])
        assert len(exchanges) == 1 + (4 if kind == "AdamFW" else 1)  # the first agrees on what moves
        assert max(exchanges) <= 4 * 3
        assert not_a_number == [1, 0, 0]


@pytest.mark.parametrize("kind", worker.KINDS)
@pytest.mark.parametrize("constraint", worker.SETS[:2])
def test_boxes_and_the_l2_ball_exchange_only_batched_scalars(found, size, kind, constraint):
    sizes = found[size][0][worker.SHARDED.index((kind, {"constraint": constraint}))][2]
    # One to agree on what moves, and one for each inner step. In a metric, a ball also needs a norm.
    # One more finds a ball's weights that were written through `.data`.
    assert 2 <= len(sizes) <= (10 if "Ada" in kind and "L2" in constraint else 5)
    assert max(sizes) <= 4 * 3  # four numbers for each of three tensors


@pytest.mark.parametrize("kind", [*worker.KINDS, "Own"])
def test_a_distributed_checkpoint_moves_between_world_sizes(found, size, kind):
    assert_close(found[size][0][kind], alone(kind, **worker.SAVED)[0])


def test_so_does_a_remembered_basis(found, size):
    assert_close(found[size][0]["basis"], [worker.with_a_basis(name) for name in ("Adam", "AdamFW")])


@pytest.mark.parametrize("original", [False, True])
def test_a_flat_parameter_is_refused(found, size, original):
    assert "has flattened it" in found[size][0]["flat", original]


@pytest.mark.parametrize("name", rules.OPTIMIZERS)
@pytest.mark.parametrize("way", constrained_worker.WAYS)
def test_rules_hold_as_in_one_process(found, size, name, way):
    ends = [rank["rules", name][way] for rank in found[size]]
    rules.assert_as_in_a_plain_loop(name, ends[0])
    assert_identical(ends[1:], ends[:1] * (size - 1))


@pytest.mark.filterwarnings("ignore:the run has ended")
def test_finish_under_zero_and_on_shards_that_were_resumed_equals_one_process(found, size):
    expected = constrained_worker.finished_early(None, None, 0, 1)
    for rank in found[size]:
        assert_close(rank["early"], dict.fromkeys(["zero", "save", "load"], expected))


def test_joint_rules_on_shards_equal_one_process(found, size):
    expected = constrained_worker.with_joint_rules()
    for rank in found[size]:
        assert_close(rank["joint"], expected)


def test_a_large_gain_in_one_shard_gets_the_set_of_one_process(found, size):
    sets, expected = constrained_worker.with_a_large_gain()
    assert expected[2][0] > 13.9
    for rank in found[size]:
        assert rank["gain"][0] == sets
        assert_close(rank["gain"][1], expected)


@pytest.mark.parametrize("dispute", [*constrained_worker.DISPUTES, "group"])
def test_ranks_that_differ_on_a_set_all_raise_before_anything_moves(found, size, dispute):
    for rank in found[size]:
        (error,), moved = rank["disputes"][dispute]
        assert error.startswith("ValueError: the ranks disagree on the set of parameter")
        assert not moved


@pytest.mark.parametrize("dispute", ["ddp", "ddp rule", "ddp within"])
def test_under_plain_ddp_a_rank_warns_of_other_sets(found, size, dispute):
    said = [words for rank in found[size] for words in rank["disputes"][dispute][0]]
    assert 0 < len(said) < size
    assert all(words.startswith("another rank has other sets") for words in said)


@pytest.mark.parametrize("case", ["agreed", "zero rules", "zero groups"])
def test_ranks_that_agree_hear_nothing(found, size, case):
    assert [rank["disputes"][case] for rank in found[size]] == [([], True)] * size
