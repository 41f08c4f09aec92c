"""A step on a box as Triton kernels, for any number of tensors at once. `triton_step.py` launches them.

The iterate y is a function of x, m and the step sizes so far, so each `sweep` over the weights replays those
in registers. Each block leaves its sums in a place of its own, and `decide` adds them in a fixed order.
`inner_loop` takes turns at the two in one launch, so that a loop of any length never waits for Python.
"""

import triton
import triton.language as tl

BLOCK = tl.constexpr(2048)
REPLAY = tl.constexpr(4)  # after this many moves, y and r are written out
FIRST, NEXT, WRITE, PROJECT = map(tl.constexpr, range(4))  # the kinds of sweep
SLIDING, BY_GRADIENT, FIXED, CLAMPED, FREE = map(tl.constexpr, range(5))  # the methods

# A tensor's row of the table starts with integers, the first of which are those of `slots.py`.
X, G, M, V, CENTER, RESIDUAL, TOLERANCE, STEP, SIZE = map(tl.constexpr, range(9))
X_CHANNELS, X_PIXELS, G_CHANNELS, G_PIXELS, METHOD, CAP = map(tl.constexpr, range(9, 15))
# In the first row, `inner_loop` counts the arrivals at its barrier, and notes the last round that is wanted.
ARRIVED, WANTED, INTEGERS = map(tl.constexpr, range(15, 18))
# Then come doubles: its options, what follows from its step count, and how far its loop has got.
LOWER, UPPER, DIAMETER, IDLE, SIGN, INNER_TOL, RATE, SHRINK = map(tl.constexpr, range(8))
BETA, DECAY, WEIGHT, EPS, AHEAD, LR, BIAS, KEEP = map(tl.constexpr, range(8, 16))
GOING, DUE, MOVES, BASE, GAP, THRESHOLD, STEPS = map(tl.constexpr, range(16, 23))
DOUBLES = tl.constexpr(STEPS.value + 2 * REPLAY.value)
WIDTH = tl.constexpr(INTEGERS.value + DOUBLES.value)


@triton.jit
def _places(start: tl.tensor, channels: tl.tensor, pixels: tl.tensor) -> tl.tensor:
    """Return where a block lies in a channels-last tensor, from `start`. Sums thus keep their order."""
    size = (channels * pixels).to(tl.int32)
    within = ((start % size).to(tl.int32) + tl.arange(0, BLOCK)) % size
    turned = within % pixels.to(tl.int32) * channels.to(tl.int32) + within // pixels.to(tl.int32)
    return tl.arange(0, BLOCK) - within + turned


@triton.jit
def _load(address: tl.tensor, block: tl.tuple, dtype: tl.constexpr) -> tl.tensor:
    start, count, channels, pixels = block
    pointer, lanes = address.to(tl.pointer_type(dtype)) + start, tl.arange(0, BLOCK)
    if address == 0:
        values = tl.full((BLOCK,), 0, tl.float32).to(dtype)
    elif (address % 16 == 0) & (count == BLOCK) & (pixels == 1):
        values = tl.load(_aligned(address, start, dtype) + lanes)
    else:
        values = tl.load(pointer + _places(start, channels, pixels), lanes < count, 0.0)
    return values


@triton.jit
def _store(address: tl.tensor, block: tl.tuple, values: tl.tensor) -> None:
    start, count, channels, pixels = block
    pointer, lanes = address.to(tl.pointer_type(values.dtype)) + start, tl.arange(0, BLOCK)
    if (address % 16 == 0) & (count == BLOCK) & (pixels == 1):
        tl.store(_aligned(address, start, values.dtype) + lanes, values)
    else:
        tl.store(pointer + _places(start, channels, pixels), values, lanes < count)


@triton.jit
def _aligned(address: tl.tensor, start: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """Only this hint makes loads wide. The mask keeps it from spreading to the pointer that may not be."""
    return tl.multiple_of((address & -16).to(tl.pointer_type(dtype)) + start, 16)


@triton.jit
def _clamp(y: tl.tensor, lower: tl.tensor, upper: tl.tensor) -> tl.tensor:
    return tl.where(y < lower, lower, tl.where(y > upper, upper, y))  # NaN stays NaN


@triton.jit
def _round(
    y: tl.tensor, center: tl.tensor, box: tl.tuple, stored: tl.constexpr, bits: tl.constexpr
) -> tl.tensor:
    """Return the weights as `round_weights` does: the nearest, or its neighbour if that lies outside."""
    exact = y + center
    if stored == tl.bfloat16:  # Triton's interpreter would truncate
        wide = exact.to(tl.int32, bitcast=True)
        nearest = tl.where(exact == exact, (wide + 0x7FFF + ((wide >> 16) & 1)) >> 16, 0x7FC0).to(bits)
    else:
        nearest = exact.to(stored).to(bits, bitcast=True)
    value = nearest.to(stored, bitcast=True).to(y.dtype)
    up, down = value - center < box[0], value - center > box[1]
    negative_zero = tl.full((BLOCK,), -1, bits) << (bits.primitive_bitwidth - 1)
    signed = tl.where(value == 0, tl.where(down, negative_zero, 0), nearest)
    neighbour = signed + tl.where(up == (signed >= 0), 1, -1)
    neighbour = tl.where(box[0] < box[1], neighbour, nearest)
    return tl.where(up | down, neighbour, nearest).to(bits).to(stored, bitcast=True)


@triton.jit
def _sweep_block(
    block: tl.tensor,
    tensors: tl.tuple,
    kind: tl.constexpr,
    stored: tl.constexpr,  # the dtype of the weights
    bits: tl.constexpr,  # an integer as wide
    given: tl.constexpr,  # the dtype of the gradients
) -> None:
    """`owners` has each block's tensor, `starts` each tensor's first block, `kept` a long loop's y and r."""
    integers, doubles, owners, starts, sums, kept = tensors
    work: tl.constexpr = sums.dtype.element_ty
    owner = tl.load(owners + block)
    where, row = integers + owner * WIDTH, doubles + owner * WIDTH + INTEGERS
    if tl.load(row + (DUE if kind == WRITE else GOING)) == 0:
        return
    start, one = (block - tl.load(starts + owner)) * BLOCK, tl.full((), 1, tl.int64)
    count = tl.minimum(tl.load(where + SIZE) - start, BLOCK).to(tl.int32)
    of_state = start, count, one, one
    of_x = start, count, tl.load(where + X_CHANNELS), tl.load(where + X_PIXELS)
    of_g = start, count, tl.load(where + G_CHANNELS), tl.load(where + G_PIXELS)
    m_at, v_at, residual_at = tl.load(where + M), tl.load(where + V), tl.load(where + RESIDUAL)
    lower, upper = tl.load(row + LOWER).to(work), tl.load(row + UPPER).to(work)
    method, ahead, base = tl.load(where + METHOD), tl.load(row + AHEAD).to(work), tl.load(row + BASE)
    y_at = kept + 2 * BLOCK * block + tl.arange(0, BLOCK)

    averages: tl.constexpr = (kind == FIRST) | (kind == PROJECT)
    fresh = (base == 0) | averages
    v = _load(v_at, of_state, work)
    center = _load(tl.where(fresh | (kind == WRITE), tl.load(where + CENTER), 0), of_state, work)
    if fresh:
        g_at = tl.where((m_at == 0) | (ahead != 0) | averages, tl.load(where + G), 0)
        x, g = _load(tl.load(where + X), of_x, stored), _load(g_at, of_g, given)
        m, residual = _load(m_at, of_state, work), _load(residual_at, of_state, work)
        y, r = x.to(work) - center + residual, g.to(work) * tl.load(row + SIGN).to(work)
        keep = tl.load(row + KEEP).to(work)
        if keep != 1:
            y = _clamp(keep * y, lower, upper)
        if (v_at != 0) & averages:
            v = tl.fma(tl.load(row + WEIGHT).to(work) * r, r, tl.load(row + DECAY).to(work) * v)
            _store(v_at, of_state, v)
        if (m_at != 0) & averages:
            m = tl.fma((1 - tl.load(row + BETA)).to(work), r - m, m)
            _store(m_at, of_state, m)
        if m_at != 0:
            r = tl.fma(ahead, r - m, m) if ahead != 0 else m
    else:
        y, r = tl.load(y_at), tl.load(y_at + BLOCK)
    h = tl.full((BLOCK,), 1, work)
    if v_at != 0:
        h = tl.sqrt(v) + tl.load(row + EPS).to(work)
        # The square of a huge gradient is infinite, and 0·∞ is NaN.
        most = tl.full((), 1.7e300 if work == tl.float64 else 3.4e30, work)
        h = tl.where((h > most) & (method != FREE), most, h)

    # Where r is 0 any value is a vertex's: IDLE is 1 to take 0, and 0 to leave the entry where it is.
    idle, moves = tl.load(row + IDLE).to(work), (tl.load(row + MOVES) - base).to(tl.int32)
    d = tl.where(r == 0, idle * y, y - tl.where(r > 0, lower, upper))
    if kind == PROJECT:
        y = tl.fma(-tl.load(row + LR).to(work), r / h, y)
        if (tl.sum(r * 0) != 0) & (method != FREE):  # WRITE then spreads the NaN over the tensor
            tl.store(row + DUE, 1.0)
    elif kind != FIRST:
        for move in range(moves):
            y = tl.fma(-tl.load(row + STEPS + move).to(work), d, y)
            r = tl.fma(-tl.load(row + STEPS + REPLAY + move).to(work), h * d, r)
            d = tl.where(r == 0, idle * y, y - tl.where(r > 0, lower, upper))

    if (kind == WRITE) | (kind == PROJECT):
        y = _clamp(y, lower, upper)
        if residual_at != 0:
            weights = _round(y, center, (lower, upper), stored, bits)
            _store(residual_at, of_state, y - (weights.to(work) - center))
        else:
            weights = y.to(stored)
        _store(tl.load(where + X), of_x, weights)
    else:
        tl.store(sums + 3 * block, tl.sum(r * d))
        tl.store(sums + 3 * block + 1, tl.sum(h * d * d))
        if kind == FIRST:
            tl.store(sums + 3 * block + 2, tl.sum(tl.where(method == BY_GRADIENT, r * r, tl.abs(r))))
        elif moves == REPLAY:
            tl.store(y_at, y)
            tl.store(y_at + BLOCK, r)


@triton.jit
def _decide_for(
    owner: tl.tensor, integers: tl.tensor, doubles: tl.tensor, starts: tl.tensor, sums: tl.tensor
) -> tl.tensor:
    """Add up one tensor's sums, and stop its loop or record its next step size. Return whether it goes on."""
    where, row = integers + owner * WIDTH, doubles + owner * WIDTH + INTEGERS
    end = tl.load(starts + owner + 1)
    gaps = tl.full((BLOCK // 2,), 0, tl.float64)
    curvatures, sizes = gaps, gaps
    for first in range(tl.load(starts + owner), end, BLOCK // 2):
        blocks = first + tl.arange(0, BLOCK // 2)
        gaps += tl.load(sums + 3 * blocks, blocks < end, 0.0).to(tl.float64)
        curvatures += tl.load(sums + 3 * blocks + 1, blocks < end, 0.0).to(tl.float64)
        sizes += tl.load(sums + 3 * blocks + 2, blocks < end, 0.0).to(tl.float64)
    method, lr, bias = tl.load(where + METHOD), tl.load(row + LR), tl.load(row + BIAS)
    moves, base, threshold = tl.load(row + MOVES), tl.load(row + BASE), tl.load(row + THRESHOLD)
    gap, curvature, size = tl.sum(gaps), tl.sum(curvatures), tl.sum(sizes)
    tl.debug_barrier()  # or a slow warp would find the row half written

    if moves == 0:
        threshold = tl.load(row + INNER_TOL) * tl.where(gap > 0, gap, 0)
        if tl.load(where + TOLERANCE) != 0:  # as in `_dcfw.threshold`
            saved = tl.load(where + TOLERANCE).to(tl.pointer_type(sums.dtype.element_ty))
            epsilon = tl.load(saved)
            lowered = (gap > 0) & ((epsilon == 0) | (gap / bias < epsilon))
            epsilon = tl.where(lowered, (4 * gap / bias / 5).to(epsilon.dtype), epsilon)
            tl.debug_barrier()
            tl.store(saved, epsilon)
            threshold = epsilon * bias / 2
        tl.store(row + GAP, gap / bias)
        tl.store(row + THRESHOLD, threshold)

    step = lr * gap / curvature
    if method == BY_GRADIENT:
        step = lr * tl.sqrt(size / curvature)
    elif method == FIXED:
        step = tl.load(row + RATE) / tl.load(row + DIAMETER)
    step = tl.where(step > 1, 1, step) + 0 * gap  # a gap that is not finite turns the tensor into NaN
    finite = 0 * gap == 0
    moving = tl.where(method == SLIDING, gap > threshold, size > 0) | ~finite
    going = moving & finite & (moves + 1 < tl.load(where + CAP))
    base = tl.where(moves - base == REPLAY, moves, base)  # the last sweep has written those out
    tl.store(row + STEPS + (moves - base).to(tl.int32), step)
    tl.store(row + STEPS + REPLAY + (moves - base).to(tl.int32), step / lr)
    tl.store(row + BASE, base)
    tl.store(row + MOVES, moves + moving.to(tl.float64))
    tl.store(row + GOING, going.to(tl.float64))
    return going


@triton.jit
def _wait_for_all(arrived: tl.tensor, turn: tl.tensor) -> None:
    """A barrier across the grid, whose programs must all run at once."""
    tl.debug_barrier()
    tl.atomic_add(arrived, 1, sem="release")
    while tl.atomic_add(arrived, 0, sem="acquire") < turn * tl.num_programs(0):
        pass
    tl.debug_barrier()


@triton.jit
def sweep(
    tensors: tl.tuple, kind: tl.constexpr, stored: tl.constexpr, bits: tl.constexpr, given: tl.constexpr
) -> None:
    _sweep_block(tl.program_id(0).to(tl.int64), tensors, kind, stored, bits, given)


@triton.jit
def decide(
    integers: tl.tensor, doubles: tl.tensor, starts: tl.tensor, sums: tl.tensor, calls: tl.tensor
) -> None:
    owner = tl.program_id(0)
    if tl.load(doubles + owner * WIDTH + INTEGERS + GOING) != 0:
        _decide_for(owner, integers, doubles, starts, sums)
        tl.atomic_add(calls, 1, sem="relaxed")


@triton.jit(do_not_specialize=["count"])
def inner_loop(
    tensors: tl.tuple,
    calls: tl.tensor,
    count: tl.tensor,  # of the tensors
    stored: tl.constexpr,
    bits: tl.constexpr,
    given: tl.constexpr,
) -> None:
    """Go on from the first sweep until every tensor has stopped."""
    integers, doubles, _, starts, sums, _ = tensors
    me, programs, blocks = tl.program_id(0), tl.num_programs(0), tl.load(starts + count)
    done = tl.full((), 0, tl.int64)
    while tl.load(integers + WANTED, volatile=True) == done:
        if done > 0:
            for block in range(me, blocks, programs):
                _sweep_block(tl.full((), 0, tl.int64) + block, tensors, NEXT, stored, bits, given)
        _wait_for_all(integers + ARRIVED, 2 * done + 1)
        for owner in range(me, count, programs):
            if tl.load(doubles + owner * WIDTH + INTEGERS + GOING) != 0:
                if _decide_for(owner, integers, doubles, starts, sums):
                    tl.store(integers + WANTED, done + 1)
                tl.atomic_add(calls, 1, sem="relaxed")
        _wait_for_all(integers + ARRIVED, 2 * done + 2)
        done += 1
