"""The quickest projections that fit in a few lines, as rivals. Each takes a matrix and overwrites it."""

from functools import partial

import torch

import torch_fw as fw


def level(sizes, total):
    """Michelot's method, which drops the entries below the level and is far quicker than a sort."""
    while True:
        theta = (sizes.sum() - total) / len(sizes)
        if len(kept := sizes[sizes > theta]) in (0, len(sizes)):
            return theta.clamp(min=0)
        sizes = kept


def l1(w, ball):
    if (sizes := w.abs()).sum() > ball.radius:
        w.copy_(sizes.sub_(level(sizes.flatten(), ball.radius)).clamp_(min=0).copysign_(w))


def k_sparse(w, ball):
    sizes, total = w.abs(), ball.radius * (ball.k if ball.k >= 1 else round(ball.k * w.numel()))
    low, high = 0.0, float(sizes.max()) * bool(sizes.clamp(max=ball.radius).sum() > total)
    for _ in range(20 if high else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if (sizes - middle).clamp_(0, ball.radius).sum() > total else (low, middle)
    w.copy_(sizes.sub_(high).clamp_(0, ball.radius).copysign_(w))


def by_gram(w, new_values):
    """The eigenvectors of the smaller Gram matrix take half the time of an SVD."""
    a = w if len(w) <= w.shape[1] else w.T
    squares, u = torch.linalg.eigh(a @ a.T)
    shares = new_values(sigma := squares.clamp(min=1e-20).sqrt()) / sigma
    if (changed := shares < 1).sum() <= (kept := shares > 0).sum():
        a.addmm_(u[:, changed] * (shares[changed] - 1), u[:, changed].T @ a)
    else:
        a.copy_((u[:, kept] * shares[kept]) @ (u[:, kept].T @ a))


def by_svd(w, new_values):
    u, sigma, vh = torch.linalg.svd(w, full_matrices=False)
    torch.mm(u * new_values(sigma), vh, out=w)


_SPECTRA = {
    fw.SpectralBall: lambda ball, sigma: sigma.clamp(max=ball.radius),
    fw.NuclearBall: lambda ball, sigma: (sigma - level(sigma, ball.radius)).clamp(min=0),
}
_WAYS = {
    fw.LinfBall: lambda w, ball: w.clamp_(-ball.radius, ball.radius),
    fw.L2Ball: lambda w, ball: w.mul_((ball.radius / w.norm()).clamp(max=1)),
    fw.PerSlice: lambda w, each: w.mul_((each.set.radius / w.norm(dim=1, keepdim=True)).clamp(max=1)),
    fw.L1Ball: l1,
    fw.KSparsePolytope: k_sparse,
}


def project(weight, constraint, svd=False):
    """Where no short way is known, the set's own projection from scratch stands in."""
    width, kind = weight[0].numel(), type(constraint)
    matrix = weight.detach().as_strided((len(weight), width), (width, 1))  # a view in either memory layout
    if kind in _SPECTRA:
        (by_svd if svd else by_gram)(matrix, partial(_SPECTRA[kind], constraint))
    else:
        _WAYS.get(kind, lambda w, each: w.copy_(each.project(w)))(matrix, constraint)
