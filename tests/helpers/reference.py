"""The model written densely and naively, from the formulas alone."""

import numpy as np


def laplacian(coords, labels=None):
    adjacent = np.abs(coords[:, None] - coords).sum(axis=2) == 1
    if labels is not None:
        adjacent &= labels[:, None] == labels
    return np.diag(adjacent.sum(axis=1)) - adjacent.astype(float)


class Dense:
    def __init__(self, X, Y, M, Lx, Ly, lam):
        self.X, self.Y, self.M, self.Lx, self.Ly = X.astype(float), Y.astype(float), M, Lx, Ly
        self.weight = lam * X.shape[1] / X.shape[0]

    @classmethod
    def of_arrays(cls, arrays, lam):
        source, target = arrays["source_coords"], arrays["target_coords"]
        same_place = (target[:, None] == source).all(axis=2)
        M = ~(same_place @ (arrays["X"] > 0))
        return cls(arrays["X"], arrays["Y"], M, laplacian(source), laplacian(target), lam)

    @classmethod
    def of_problem(cls, problem, lam):
        stored = problem.arrays()
        return cls(*(stored[name] for name in ("X", "Y", "observed", "Lx", "Ly")), lam)

    def objective(self, W):
        loss = ((self.M * (W @ self.X - self.Y)) ** 2).sum()
        return loss + self.weight * ((self.Ly @ W + W @ self.Lx) ** 2).sum()

    def gradient(self, W):
        S = self.Ly @ W + W @ self.Lx
        R = self.M * (W @ self.X - self.Y)
        return 2 * R @ self.X.T + 2 * self.weight * (self.Ly @ S + S @ self.Lx)


def connectome(fit):
    U, V = fit.factors()
    return U.astype(float) @ V.astype(float).T


def mse_rel(prediction, truth):
    return 2 * ((prediction - truth) ** 2).sum() / ((prediction**2).sum() + (truth**2).sum())


def divisions(atlas, labels, ids):
    """Each label's place among these structures; their number for one in none."""
    inside = [atlas.within(labels, atlas.find(key)) for key in ids]
    return np.argmax([*inside, np.ones(len(labels))], axis=0)


def source_anatomy(problem, fit):
    """Each source's division, whether that has an injection, and the Laplacian that respects it."""
    extension, labels, arrays = fit.settings.extension, problem.source.labels, problem.arrays()
    edges = np.maximum(-arrays["Lx"].toarray(), 0)
    division = np.zeros(problem.nx, int)
    if extension.divisions:
        division = divisions(problem.atlas, labels, extension.divisions)
        region = problem.atlas.regions(labels)[1]
        edges *= np.where(region[:, None] == region, 1, extension.border_weight)
        edges *= division[:, None] == division
    X = arrays["X"][:, fit.settings.injections or slice(None)]
    homes = [np.bincount(division, x).argmax() for x in X.T]
    return division, np.isin(division, homes), np.diag(edges.sum(axis=1)) - edges


def kernel_factors(problem, division, sigma, columns):
    """U and V of the kernel model within divisions, where all data are valid."""
    X, Y = (problem.arrays()[name][:, columns].astype(float) for name in "XY")
    coords, doses = problem.source.coords, X.sum(axis=0)
    squares = ((coords[:, None] - X.T @ coords / doses[:, None]) ** 2).sum(axis=2)
    homes = np.array([np.bincount(division, x).argmax() for x in X.T])
    weights = np.exp(-squares / (2 * sigma**2)) * (division[:, None] == homes)
    return Y / doses, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def local_term(fit, gaussians=None):
    """K of an extended fit, whose coordinates are voxel indices; or with other Gaussians."""
    source, target, extension = fit.source.coords, fit.target.coords, fit.settings.extension
    sizes = np.array(fit.atlas.voxel_um or [1.0])
    squares = (((target[:, None] - source) * sizes / np.exp(np.log(sizes).mean())) ** 2).sum(axis=2)
    K = np.zeros(squares.shape)
    for width, height in gaussians or zip(
        extension.local_widths, extension.local_heights, strict=True
    ):
        K += height * np.exp(-squares / (2 * width**2))
    if extension.local_reach == "sources":
        return K * (squares == 0).any(axis=1)[:, None]
    if (right := fit.atlas.on_right(target)) is not None:
        K *= right[:, None] == fit.atlas.on_right(source)
    if ids := extension.divisions:
        to, of = (divisions(fit.atlas, side.labels, ids) for side in (fit.target, fit.source))
        K *= (to[:, None] == of) & ~np.isin(of, extension.empty_divisions)
    return K


def whole_connectome(fit):
    return connectome(fit) + (1 - fit.settings.extension.blend) * local_term(fit)


class Extended:
    """The extended objective of a fit's settings, as a function of U Vᵀ."""

    def __init__(self, problem, fit):
        stored, extension = problem.arrays(), fit.settings.extension
        columns = fit.settings.injections or slice(None)
        self.X, self.Y, self.M = (stored[name][:, columns] for name in ("X", "Y", "observed"))
        _, informed, Lx = source_anatomy(problem, fit)
        self.Lx, self.Ly, self.informed = extension.alpha * Lx, stored["Ly"].toarray(), informed
        self.K, doses = local_term(fit), self.X.sum(axis=0, dtype=float)
        relative = doses / np.exp(np.log(doses).mean())
        curve = np.exp(-extension.dose_curvature * np.minimum(np.log(relative) ** 2, 4))
        self.response = extension.gains * relative ** (extension.dose_exponent - 1) * curve
        weights = doses**-extension.weight_exponent
        self.weights = weights * (doses @ doses) / (weights @ (self.response * doses) ** 2)
        self.penalty = fit.settings.smoothing**4 * np.mean(doses**2) * len(doses) / len(self.X)

    def residual(self, W):
        return self.M * ((W + self.K) @ self.X * self.response - self.Y)

    def objective(self, W):
        rough = self.Ly @ W + W @ self.Lx
        return (self.weights * self.residual(W) ** 2).sum() + self.penalty * (rough**2).sum()

    def gradient(self, W):
        rough, pull = self.Ly @ W + W @ self.Lx, self.residual(W) * self.weights * self.response
        return 2 * pull @ self.X.T + 2 * self.penalty * (self.Ly @ rough + rough @ self.Lx)


def totals_ratio(dense, division, units, S, covariances, power=1):
    """The direct method's scale. Injection j's `covariances` are those of its class's sources."""
    Z = np.maximum(units, 0) ** 0.5 if power == 2 else units
    rows = zip(Z, dense.M, strict=True)
    Z = np.array([np.where(m, z, z[m] @ np.linalg.solve(S[np.ix_(m, m)], S[m])) for z, m in rows])
    predicted = []
    for j, (o, G) in enumerate(zip(~np.eye(len(S), dtype=bool), covariances, strict=True)):
        W = np.maximum(Z[:, o] @ np.linalg.solve(S[np.ix_(o, o)], G[o]), 0) ** power
        predicted.append(dense.M[:, j] @ W @ dense.X[:, j])
    homes = np.array([np.bincount(division, site).argmax() for site in dense.X.T])
    counts = np.bincount(homes)[homes] > 1
    doses = dense.X.sum(axis=0, dtype=float) * counts
    signed, clipped = ((dense.M * each).sum(axis=0) @ doses for each in (units, units.clip(0)))
    ratio = max(signed, clipped / 2) / (predicted @ counts)
    return ratio if power == 2 else min(ratio, 1)
