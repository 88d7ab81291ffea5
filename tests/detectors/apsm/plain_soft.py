"""The soft APSM for one vector in NumPy's float64, straight from the manual's equations."""

import numpy as np
from scipy.special import logsumexp, softmax


def labels(size):
    """The bits of each level on one axis, lowest level first, by the formula of TS 38.211."""
    width, table = size.bit_length() - 1, {}
    for bits in np.ndindex(*[2] * width):
        level = 0
        for n, bit in enumerate(reversed(bits)):
            level = (1 - 2 * bit) * (2**n - level)
        table[level] = bits
    return np.array([table[level] for level in sorted(table)])


def llrs(schedule, y, h, noise_var, prior):
    """For QAM. `prior` and the result are `[K, bits]`."""
    size = 2 ** (prior.shape[1] // 2)
    a, energy, bits = np.arange(1.0 - size, size, 2), (size**2 - 1) / 3, labels(size)
    h = np.block([[h.real, -h.imag], [h.imag, h.real]]) / np.sqrt(2 * energy)
    gram, b, nu = h.T @ h, h.T @ np.r_[y.real, y.imag], noise_var / 2
    given = np.vstack([prior[:, 0::2], prior[:, 1::2]])
    known, eye = given @ bits.T, np.eye(len(b))
    free = schedule.options["metric"] == "diagonal"

    def metric(load):
        m = eye if free else np.linalg.inv(gram + load * eye)
        w = m / np.diag(m @ gram)[:, None]
        return w, (eye - w @ gram) ** 2, nu * np.diag(w @ gram @ w.T)

    def moments(weights):
        p = weights / weights.sum(1, keepdims=True)
        return p @ a, p @ a**2 - (p @ a) ** 2

    w, squares, n = metric(nu / energy)
    plain = n + energy * squares.sum(1)
    lost, unsure = 1 - nu / np.diag(gram) / plain, plain / (plain + 1)
    features = [lost, unsure, plain / (plain + energy), unsure.mean(), 2 / size, 8 / (8 + len(b))]
    features = np.stack(np.broadcast_arrays(*features), 1)
    mean, spread = moments(softmax(known, 1))
    x = start = mean + w @ (b - gram @ mean)
    v = v0 = n + squares @ spread
    loads, average, z_old, e_old = np.reshape(schedule.arrays["loads"], (2, -1)), 0, None, None
    for layer, values in enumerate(zip(*schedule.values.values(), strict=True)):
        mu, beta, tau, rho, delta, epsilon, omega, phi, share = values
        weights = loads[int(layer >= schedule.options["switch"])]
        w, squares, n = metric(nu * np.exp(weights[0] + (2 * features - 1) @ weights[1:]))
        t = known - (x[:, None] - a) ** 2 / (2 * tau * v[:, None])
        m, e = moments(np.maximum(1 + (t - t.max(1, keepdims=True)) / 4, 0) ** 4)
        z = x + (1 + (beta - 1) / (1 + n / (4 * energy))) * (m - x)
        if layer:
            z, e = (1 - delta) * z + delta * z_old, (1 - epsilon) * e + epsilon * e_old
        p, s = w @ (b - gram @ z), squares @ e
        theta = np.mean(p**2 / n)
        onsager = omega * np.minimum(s / v, 2) * (x - z_old) if layer else 0
        x = np.clip(z + mu * max(1 - rho / theta, 0) * p + onsager, -2 * size - 2, 2 * size + 2)
        v, z_old, e_old = phi * n + s, z, e
        average = average + share / sum(schedule.values["share"]) * x

    moving = 4 * (x - average) ** 2 / n
    ratios = [2 * squares.max(1), squares.sum(1), theta, 4 * e.mean(), moving.mean(), moving, s / n]
    ratios = np.stack(np.broadcast_arrays(*ratios, n / v0, (average - start) ** 2 / v0), 1)
    inputs = 2 * np.hstack([features, ratios / (1 + ratios)]) - 1
    network = np.array(schedule.arrays["readout"])
    units = network[:-3].reshape(16, -1)
    raw = np.maximum(inputs @ units[:, :15].T + units[:, 15], 0) @ units[:, 16:] + network[-3:]
    odds, sharpness, softening = np.exp(np.clip(raw, -12, 12)).T[..., None]
    trust = odds / (1 + odds) * np.clip(100 * lost - 0.01, 0, 1)[:, None]
    logits = known - trust * sharpness * (average[:, None] - a) ** 2 / (2 * (n + s)[:, None])
    logits -= (1 - trust) * (start[:, None] - a) ** 2 / (2 * v0[:, None])
    out = [logsumexp(logits[:, x == 1], 1) - logsumexp(logits[:, x == 0], 1) for x in bits.T]
    out = np.stack(out, 1) - given
    out = out / (1 + trust * softening * np.abs(out))
    return np.stack(np.split(out, 2), 2).reshape(prior.shape)
