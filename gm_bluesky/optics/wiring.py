"""Read a butterfly's port mapping, and its couplers, off a transfer matrix.

Two inputs that meet in a coupler go on together. So their columns have one ratio at all the ports
behind one of its outputs, and the opposite ratio at the others. That pairs the inputs and halves
the ports. Each half of the ports then sees a pair as one input, and the same is done again.
"""

import textwrap

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.model.butterfly import Butterfly, Lines, Wiring, count_stages, lines_of, paired

__all__ = ["wiring_text"]

# The part of a matrix's light that its nearest butterfly may miss. Tuned: a fit of the harsh bench
# misses up to a third of this. Only at 4 ports does a random unitary ever come near.
_MOST_MISSED, _MOST_MISSED_AT_4 = 0.06, 0.004
_MOST_UNEVEN = 0.17  # rms distance of the couplers' splitting from a half; tuned likewise
_PARTNERS = 3  # candidates that are tried at each stage; tuned
_TINY = 1e-150


def find_wiring(matrix: ArrayLike) -> dict[str, list[int]] | None:
    """The line of each mirror and port, from 1; None if the matrix is not a butterfly's.

    Many numberings describe one device, as the two sides of any coupler can change places. In this
    one, the side with the lowest mirror or port comes first.
    """
    fields = np.asarray(matrix, complex)
    ports = len(fields)
    if fields.shape != (ports, ports) or ports < 2 or ports & (ports - 1):
        return None
    if not (np.isfinite(fields).all() and fields.any(axis=0).all() and fields.any(axis=1).all()):
        return None
    fields = _levelled(fields)
    inputs, outputs = _sort(fields)
    wiring = {"inputs": (inputs + 1).tolist(), "outputs": (outputs + 1).tolist()}
    nearest = nearest_butterfly(fields, wiring)
    missed = 1 - np.mean(np.abs(np.vecdot(_rows(nearest.matrix()), _rows(fields))) ** 2)
    uneven = np.sqrt(np.mean((nearest.splitting - 0.5) ** 2))
    allowed = _MOST_MISSED if ports > 4 else _MOST_MISSED_AT_4
    return wiring if missed < allowed and uneven < _MOST_UNEVEN else None


def wiring_text(wiring: Wiring) -> str:
    """The ``[wiring]`` table of a bench file."""
    lines = ["[wiring]"]
    for side in ("inputs", "outputs"):
        numbers = ", ".join(str(int(line)) for line in wiring[side])
        rows = textwrap.wrap(numbers, 84)
        if len(rows) > 1:
            numbers = "".join(f"\n    {row}" for row in rows) + ",\n"
        lines.append(f"{side} = [{numbers}]")
    return "\n".join(lines)


def nearest_butterfly(matrix: Complexes, wiring: Wiring) -> Butterfly:
    """The butterfly of this wiring that comes close to a matrix, up to each output's phase."""
    ports = len(matrix)
    inputs, outputs = lines_of(wiring, ports)
    stages = count_stages(ports)
    # What each line still has to pass: lines x the ports behind it.
    onward = matrix[np.ix_(np.argsort(outputs), np.argsort(inputs))].T
    arms, splitting = np.empty((stages, ports), complex), np.empty((stages, ports // 2))
    for stage in range(stages):
        # blocks x couplers x the coupler's output x its input x ports
        sides = paired(onward.reshape(ports, -1, 2), stage).transpose(0, 2, 4, 1, 3)
        weights = np.linalg.eigh(sides @ sides.conj().swapaxes(-1, -2))[1][..., -1]
        # In a coupler the two outputs' ratios of upper to lower input are opposite.
        ratios = weights[..., 1] * weights[..., 0].conj()
        size = np.abs(weights) + _TINY
        lower, upper = size[..., 0, 1] / size[..., 0, 0], size[..., 1, 1] / size[..., 1, 0]
        crossing, lean = lower / (lower + upper), np.arctan(np.sqrt(lower * upper))
        turn = np.exp(1j * np.angle(1j * (ratios[..., 1] - ratios[..., 0])))
        arm = np.stack([np.cos(lean), np.sin(lean) * turn], axis=-1) * np.sqrt(2)
        t, ir = np.sqrt(1 - crossing), 1j * np.sqrt(crossing)
        coupler = np.stack([t, ir, ir, t], axis=-1).reshape(weights.shape) * arm[..., None, :]
        merged = np.sum(coupler.conj()[..., None] * sides, axis=-2)
        merged /= np.sum(np.abs(coupler) ** 2, axis=-1, keepdims=True) + _TINY
        onward = merged.swapaxes(1, 2).reshape(ports, -1)
        arms[stage], splitting[stage] = arm.swapaxes(1, 2).ravel(), crossing.ravel()
    return Butterfly.of_arms(arms, splitting, np.abs(onward[:, 0]) ** 2, inputs, outputs)


def _rows(fields: Complexes) -> Complexes:
    return np.asarray(fields / (np.linalg.norm(fields, axis=-1, keepdims=True) + _TINY))


def _levelled(fields: Complexes) -> Complexes:
    """With the detectors' gains and the inputs' powers made about equal."""
    return _rows(_rows(_rows(fields / np.abs(fields).max()).T).T)


def _sort(fields: Complexes) -> tuple[Lines, Lines]:
    """The likeliest line of each column and of each row."""
    ports = len(fields)
    blocks = fields[None]  # groups of ports x the ports of a group x merged inputs
    members, groups = np.arange(ports)[:, None], np.arange(ports)[None]
    for _ in range(count_stages(ports)):
        # The first input's ratio with its partner has one square in each group. Where two stages
        # nearly commute, so has that with another input, and only the whole stage can tell.
        ratios = blocks[..., 1:] * blocks[..., :1].conj()
        squares = np.sum(ratios**2, axis=1, keepdims=True)
        power = np.sum(np.abs(ratios) ** 2, axis=(0, 1))
        likeness = np.abs(squares).sum(axis=(0, 1)) / (power + _TINY)
        signs = np.sign((ratios * np.exp(-0.5j * np.angle(squares))).real)
        splits = [_split(blocks, signs[..., [each]]) for each in np.argsort(-likeness)[:_PARTNERS]]
        _, pairs, halves, blocks = min(splits, key=lambda split: split[0])
        groups = groups[np.arange(len(groups))[:, None], halves].reshape(len(blocks), -1)
        members = members[pairs].reshape(len(pairs), -1)
    return np.argsort(members[0]), np.argsort(groups[:, 0])


def _split(blocks: Complexes, signs: Floats) -> tuple[float, Lines, Lines, Complexes]:
    """One stage, from a guess at which side of it each port is on.

    Gives the light that it fails to explain, the pairs of inputs, the halves of each group of
    ports (2 x groups x ports), and the blocks that the next stage sees.
    """
    # Partners' ratio changes sign from side to side. Other columns stay orthogonal.
    pairs = _match(np.abs(blocks.conj().swapaxes(1, 2) @ (signs * blocks)).sum(axis=0))
    ratios = blocks[..., pairs[:, 1]] * blocks[..., pairs[:, 0]].conj()
    turns = np.exp(-1j * np.angle(np.sum(signs * ratios, axis=1, keepdims=True)))
    halves = np.argsort((ratios * turns).real.sum(axis=-1), axis=1, kind="stable")
    halves = np.sort(halves.reshape(len(blocks), 2, -1), axis=-1)
    halves = np.where(halves[:, :1, :1] == 0, halves, halves[:, ::-1]).swapaxes(0, 1)
    halved = blocks[np.arange(len(blocks))[:, None], halves]
    sides = halved.reshape(2 * len(blocks), -1, blocks.shape[-1])[..., pairs].swapaxes(1, 2)
    values, vectors = np.linalg.eigh(sides.conj().swapaxes(-1, -2) @ sides)
    merged = (sides @ vectors[..., 1:])[..., 0].swapaxes(1, 2)
    return float(values[..., 0].sum()), pairs, halves, merged


def _match(scores: Floats) -> Lines:
    """Pairs of indices, taken best first, each pair and all pairs in rising order."""
    scores = scores + scores.T
    np.fill_diagonal(scores, -1)
    pairs = []
    for index in np.argsort(-scores.max(axis=1), kind="stable"):
        if scores[index].max() >= 0:
            pair = sorted((int(index), int(scores[index].argmax())))
            scores[pair], scores[:, pair] = -1, -1
            pairs.append(pair)
    return np.array(sorted(pairs), np.intp)
