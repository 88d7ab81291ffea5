"""Plain float64 transcriptions, one vector at a time, that share no code with the package."""

import numpy as np


def levels(modulation):
    if modulation == "bpsk":
        return np.array([-1.0, 1.0])
    size = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}[modulation]
    points = np.arange(1.0 - size, size, 2)
    return points / np.sqrt(2 * np.mean(points**2))


def real_model(y, h, modulation):
    big = np.block([[h.real, -h.imag], [h.imag, h.real]])
    return np.concatenate([y.real, y.imag]), big[:, : h.shape[1]] if modulation == "bpsk" else big


def as_complex(x, modulation):
    return x + 0j if modulation == "bpsk" else x[: len(x) // 2] + 1j * x[len(x) // 2 :]


def project(x, points):
    """The nearest level; the upper one on a tie."""
    return points[::-1][np.abs(x[:, None] - points[::-1]).argmin(1)]


def algorithm_1(file, y, h, noise_var):
    """The paper's Algorithm 1, from the fields of a schedule file. Returns all iterates."""
    points = levels(file["modulation"])
    unit = len(y) * noise_var if file["rho_unit"] == "noise" else 1
    y, h = real_model(y, h, file["modulation"])
    x, iterates = np.zeros(h.shape[1]), []
    for mu, beta, tau, rho in zip(file["mu"], file["beta"], file["tau"], file["rho"], strict=True):
        sliced = project(x, points)
        shrunk = np.sign(x - sliced) * np.maximum(np.abs(x - sliced) - tau, 0)
        v = {"l1": shrunk + sliced - x, "l2": sliced - x, "none": 0}[file["perturbation"]]
        z = x + beta * v
        theta = max(np.sum((h @ z - y) ** 2) - rho * unit, 0)
        g = 2 * h.T @ (h @ z - y)
        x = np.clip(z - mu * theta / (g @ g) * g if theta > 0 else z, points[0], points[-1])
        iterates.append(as_complex(x, file["modulation"]))
    return iterates


def apsm_plus(file, y, h, noise_var):
    """The iteration of docs/reference/equations.md. Returns the output."""
    points, unit = levels(file["modulation"]), len(y) * noise_var
    half_distance = (points[1] - points[0]) / 2
    y, h = real_model(y, h, file["modulation"])
    power = np.mean(np.diag(h.T @ h))
    y, h, unit = y / power**0.5, h / power**0.5, unit / power
    gram, diagonal = h.T @ h, np.diag(np.diag(h.T @ h))
    metric = {
        "identity": np.eye(len(gram)),
        "diagonal": diagonal,
        "gram": gram + file["load"] * diagonal,
    }
    x = previous = np.zeros(len(gram))
    examined = []
    for n in range(len(file["mu"])):
        u = x + file["gamma"][n] * (x - previous)
        d = project(u, points) - u
        weight = np.clip((1 - abs(d) / half_distance) / file["taper"][n], 0, 1)
        z = u + file["beta"][n] * weight * np.clip(d, -file["tau"][n], file["tau"][n])
        theta = max(np.sum((h @ z - y) ** 2) - file["rho"][n] * unit, 0)
        g = 2 * h.T @ (h @ z - y)
        p = np.linalg.solve(metric[file["metric"]], g)
        step = file["mu"][n] * min(theta / (g @ p), file["cap"][n]) * p
        previous, x = x, np.clip(z - step, points[0], points[-1])
        if file["best_every"] and (n + 1) % file["best_every"] == 0:
            examined.append(x)
    best = min([*examined, x], key=lambda x: np.sum((h @ project(x, points) - y) ** 2))
    return as_complex(best, file["modulation"])


def posterior(r, variance, points):
    log_p = -((r[:, None] - points) ** 2) / (2 * variance)
    p = np.exp(log_p - log_p.max(1, keepdims=True))
    p /= p.sum(1, keepdims=True)
    return p @ points, p @ points**2 - (p @ points) ** 2


def oamp_net(layers, y, h, noise_var):
    """OAMP-Net2 with explicit matrices, for 16-QAM. `layers` holds (γ, θ, φ, ξ) for each.

    Where ξ is None, the denoiser is the divergence-free one.
    """
    y, h = real_model(y, h, "16qam")
    rows, size = h.shape
    x = np.zeros(size)
    for gamma, theta, phi, xi in layers:
        v = max((np.sum((y - h @ x) ** 2) - rows * noise_var / 2) / np.trace(h.T @ h), 1e-9)
        w = v * h.T @ np.linalg.inv(v * h @ h.T + noise_var / 2 * np.eye(rows))
        w *= size / np.trace(w @ h)
        r = x + gamma * w @ (y - h @ x)
        c = np.eye(size) - theta * w @ h
        t = (np.trace(c @ c.T) * v + theta**2 * np.trace(w @ w.T) * noise_var / 2) / size
        mean, variance = posterior(r, t, levels("16qam"))
        if xi is None:
            xi = variance.mean() / t
            if xi >= 0.999:
                continue
            phi = 1 / (1 - xi)
        x = phi * (mean - xi * r)
    return as_complex(r, "16qam")


def mmnet_iid(layers, y, h, noise_var):
    """MMNet-iid with explicit matrices, for 16-QAM and columns of unit mean power."""
    y, h = real_model(y, h, "16qam")
    rows, size = h.shape
    x = np.zeros(size)
    for theta1, theta2 in layers:
        a = theta1 * h.T
        r = x + a @ (y - h @ x)
        excess = max(np.sum((y - h @ x) ** 2) - rows * noise_var / 2, 0)
        leak = np.sum((np.eye(size) - a @ h) ** 2) / np.sum(h**2) * excess
        x = posterior(r, theta2 / size * (leak + np.sum(a**2) * noise_var / 2), levels("16qam"))[0]
    return as_complex(r, "16qam")


def each_vector(function, y, h, noise_var):
    y, h, noise_var = (x.numpy() for x in (y, h, noise_var))
    return np.array([[function(one, h[b], noise_var[b]) for one in y[b]] for b in range(len(h))])
